//! Places in wiring files, and the mistakes found at them.

use std::{fmt, path::PathBuf, rc::Rc};

use init_core::nearest;

use crate::{
    Problem, ProblemKind,
    text_file::{self, Position},
};

/// Locating a mistake and finding its nearest name take time, so a file of garbage gets this many.
const MOST_MISTAKES: usize = 50;

pub(super) struct File {
    pub(super) path: PathBuf,
    pub(super) text: String,
}

#[derive(Clone)]
pub(super) struct Place {
    pub(super) file: Rc<File>,
    pub(super) offset: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let before = &self.file.text[..self.file.text.floor_char_boundary(self.offset)];
        write!(
            f,
            "{}:{}",
            text_file::shown(&self.file.path),
            Position::after(before)
        )
    }
}

/// A value, and where it was written.
pub(super) struct Placed<T> {
    pub(super) value: T,
    pub(super) at: Place,
}

pub(super) type Name = Placed<String>;

#[derive(Default)]
pub(super) struct Mistakes {
    problems: Vec<Problem>,
    left_out: usize,
}

impl Mistakes {
    pub(super) fn push(&mut self, problem: impl FnOnce() -> Problem) {
        if self.problems.len() < MOST_MISTAKES {
            self.problems.push(problem())
        } else {
            self.left_out += 1
        }
    }

    pub(super) fn at(&mut self, place: &Place, what: fmt::Arguments<'_>) {
        self.push(|| invalid(place, what));
    }

    pub(super) fn with_help(
        &mut self,
        place: &Place,
        what: fmt::Arguments<'_>,
        help: fmt::Arguments<'_>,
    ) {
        self.push(|| invalid(place, what).with_help(help.to_string()));
    }

    /// A name that is none of `known`. `what` completes a sentence that begins with the name.
    pub(super) fn unknown<'a>(
        &mut self,
        name: &Name,
        what: fmt::Arguments<'_>,
        known: impl IntoIterator<Item = &'a str>,
    ) {
        self.push(|| {
            let mut known: Vec<_> = known.into_iter().collect();
            known.sort_unstable();
            known.dedup();
            let shown: String = name.value.chars().take(200).collect();
            let problem = invalid(&name.at, format_args!("{shown:?} {what}"));
            match nearest(&name.value, known.iter().copied()) {
                Some(near) => problem.with_help(format!("did you mean {near:?}?")),
                None if known.is_empty() => problem,
                None if known.len() <= 12 => {
                    problem.with_help(format!("expected one of {known:?}"))
                }
                None => problem.with_help(format!("expected a name such as {:?}", &known[..12])),
            }
        });
    }

    pub(super) fn into_problems(self) -> impl Iterator<Item = Problem> {
        let more = (self.left_out > 0).then(|| {
            Problem::new(
                ProblemKind::Invalid,
                format!("the wiring files have {} more mistakes", self.left_out),
            )
        });
        self.problems.into_iter().chain(more)
    }
}

fn invalid(place: &Place, what: fmt::Arguments<'_>) -> Problem {
    Problem::new(ProblemKind::Invalid, format!("{place}: {what}"))
}
