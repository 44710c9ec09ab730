//! The head timeout in HTTP/2, for which hyper has no setting.
//!
//! Pings cannot stand in for it: a ping waits behind all the data that a slow client has yet to read. So this follows
//! the frames that come in (RFC 9113, section 4.1), only far enough to know whether a request's head is unfinished.

use std::{io, pin::Pin, task::Context, time::Duration};

use tokio::time::{Sleep, sleep};

/// What an HTTP/2 client sends first.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The two types of frame that carry a head, and the flag of its last frame.
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;

pub(super) struct Http2Heads {
    timeout: Duration,
    next: Next,
    is_in_head: bool,
    /// Set once an unfinished head has had to be waited for.
    too_late: Option<Pin<Box<Sleep>>>,
}

/// What the next byte belongs to.
enum Next {
    Preface { read: usize },
    FrameHeader { bytes: [u8; 9], read: usize },
    Payload { left: usize, ends_head: bool },
    AnotherProtocol,
}

const FRAME: Next = Next::FrameHeader {
    bytes: [0; 9],
    read: 0,
};

impl Http2Heads {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            next: Next::Preface { read: 0 },
            is_in_head: false,
            too_late: None,
        }
    }

    /// Takes note of bytes that have been read.
    pub(super) fn follow(&mut self, mut input: &[u8]) {
        while let Some(&byte) = input.first() {
            let mut used = 1;
            match &mut self.next {
                Next::AnotherProtocol => return,
                Next::Preface { read } if byte != PREFACE[*read] => {
                    self.next = Next::AnotherProtocol;
                }
                Next::Preface { read } if *read + 1 == PREFACE.len() => self.next = FRAME,
                Next::Preface { read } => *read += 1,
                Next::FrameHeader { bytes, read } => {
                    bytes[*read] = byte;
                    *read += 1;
                    let [high, middle, low, kind, flags, ..] = *bytes;
                    let is_of_head = matches!(kind, HEADERS | CONTINUATION);
                    self.is_in_head |= is_of_head;
                    if *read == bytes.len() {
                        self.next = Next::Payload {
                            left: u32::from_be_bytes([0, high, middle, low]) as usize,
                            ends_head: is_of_head && flags & END_HEADERS != 0,
                        };
                    }
                }
                Next::Payload { left, .. } => {
                    used = input.len().min(*left);
                    *left -= used;
                }
            }
            input = &input[used..];
            if let Next::Payload { left: 0, ends_head } = self.next {
                self.next = FRAME;
                if ends_head {
                    self.is_in_head = false;
                    self.too_late = None;
                }
            }
        }
    }

    /// For a read that must wait: fails if a head has been unfinished for too long, and otherwise wakes the task then.
    pub(super) fn check(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.is_in_head {
            let too_late = self
                .too_late
                .get_or_insert_with(|| Box::pin(sleep(self.timeout)));
            if too_late.as_mut().poll(cx).is_ready() {
                let message = "the head of a request did not come in time";
                return Err(io::Error::new(io::ErrorKind::TimedOut, message));
            }
        }
        Ok(())
    }
}
