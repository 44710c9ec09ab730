//! The search for cycles and captives that `checked!` runs in the compiler, where there are no iterators.

#[derive(Clone, Copy)]
pub enum Life {
    Singleton,
    Service,
    Request,
    Keyed,
}

pub struct Facts {
    pub name: &'static str,
    pub life: Life,
    pub is_primary: bool,
    pub is_fallback: bool,
    /// Whether it is sure to be there as one component with this scope.
    pub is_plain: bool,
    /// Whether it provides more types than it has slots.
    pub has_more_types: bool,
}

/// One of a list of types.
pub struct Link {
    pub ty: usize,
    pub is_held: bool,
    pub next: Option<&'static Link>,
}

pub struct Member {
    pub facts: Facts,
    pub gives: Option<&'static Link>,
    pub needs: Option<&'static Link>,
}

pub const fn any(mut flags: &[bool]) -> bool {
    while let [false, rest @ ..] = flags {
        flags = rest;
    }
    !flags.is_empty()
}

/// How many of some components there are, and the last of them.
#[derive(Clone, Copy)]
struct Tally(usize, usize);

/// For each type, the member that is sure to be given for it.
const fn winners<const TYPES: usize>(members: &[Member]) -> [Option<usize>; TYPES] {
    let mut all = [Tally(0, 0); TYPES];
    let mut primaries = [Tally(0, 0); TYPES];
    let mut at = 0;
    while at < members.len() {
        let facts = &members[at].facts;
        let mut gives = members[at].gives;
        while let Some(&Link { ty, next, .. }) = gives {
            // It may name its own type as a contract too.
            if !facts.is_fallback && !matches!(all[ty], Tally(1.., last) if last == at) {
                all[ty] = Tally(all[ty].0 + 1, at);
                if facts.is_primary {
                    primaries[ty] = Tally(primaries[ty].0 + 1, at);
                }
            }
            gives = next;
        }
        at += 1;
    }
    let mut winners = [None; TYPES];
    let mut ty = 0;
    while ty < TYPES {
        if let (Tally(1, only), _) | (_, Tally(1, only)) = (all[ty], primaries[ty])
            && members[only].facts.is_plain
        {
            winners[ty] = Some(only);
        }
        ty += 1;
    }
    winners
}

#[derive(Clone, Copy)]
enum Mark {
    Unseen,
    OnPath,
    /// With the next member on its way to one that ends with a request or a key, if it is or holds such a one.
    Done(Option<usize>),
}

/// Goes depth first through what each member holds.
pub const fn verify<const MEMBERS: usize, const TYPES: usize>(
    members: &[Member; MEMBERS],
) -> Verdict {
    let winners = winners::<TYPES>(members);
    let mut marks = [Mark::Unseen; MEMBERS];
    // The members on the path, each with the needs that are left, and its step toward something brief.
    let mut path = [(0, None::<&Link>, None::<usize>); MEMBERS];
    let mut depth = 0;
    let mut root = 0;
    while root < MEMBERS {
        if depth == 0 {
            if matches!(marks[root], Mark::Unseen) && members[root].facts.is_plain {
                (marks[root], path[0], depth) =
                    (Mark::OnPath, (root, members[root].needs, None), 1);
            } else {
                root += 1;
            }
            continue;
        }
        let (at, needs, toward) = path[depth - 1];
        let Some(need) = needs else {
            marks[at] = Mark::Done(match (members[at].facts.life, toward) {
                (Life::Singleton, Some(next)) => return captive(members, &marks, at, next),
                (Life::Request | Life::Keyed, _) => Some(at),
                (_, toward) => toward,
            });
            depth -= 1;
            continue;
        };
        let held = if need.is_held { winners[need.ty] } else { None };
        if let Some(held) = held {
            match marks[held] {
                Mark::OnPath => return cycle(members, path.split_at(depth).0, held),
                Mark::Unseen => {
                    (marks[held], path[depth]) = (Mark::OnPath, (held, members[held].needs, None));
                    depth += 1;
                    continue;
                }
                Mark::Done(Some(_)) => path[depth - 1].2 = Some(held),
                Mark::Done(None) => {}
            }
        }
        path[depth - 1].1 = need.next;
    }
    Verdict::SOUND
}

const ELSEWHERE: &str = "; if a provider outside the list is meant, add its type as `extern`";

const fn cycle(
    members: &[Member],
    mut path: &[(usize, Option<&Link>, Option<usize>)],
    first: usize,
) -> Verdict {
    let mut verdict = Verdict::SOUND.and("these components form a cycle: ");
    let mut is_inside = false;
    while let [(at, ..), rest @ ..] = path {
        is_inside |= *at == first;
        if is_inside {
            verdict = verdict.name(&members[*at]).and(" → ");
        }
        path = rest;
    }
    verdict
        .name(&members[first])
        .and("; have one of them take a `Supplier` of the next")
        .and(ELSEWHERE)
}

const fn captive(members: &[Member], marks: &[Mark], holder: usize, mut held: usize) -> Verdict {
    let mut verdict =
        Verdict::SOUND.and("a singleton would hold a request-scoped or keyed component captive: ");
    verdict = verdict
        .name(&members[holder])
        .and(" → ")
        .name(&members[held]);
    while let Mark::Done(Some(next)) = marks[held]
        && next != held
    {
        (verdict, held) = (verdict.and(" → ").name(&members[next]), next);
    }
    verdict
        .and("; take a `Supplier` and call `get_in(&scope)` on it, or make ")
        .name(&members[holder])
        .and(" request-scoped too")
        .and(ELSEWHERE)
}

/// The text of a mistake, or none.
pub struct Verdict {
    bytes: [u8; 4096],
    length: usize,
}

impl Verdict {
    const SOUND: Self = Self {
        bytes: [0; _],
        length: 0,
    };

    /// What does not fit is left out.
    const fn and(mut self, text: &str) -> Self {
        if let Some((room, _)) = self
            .bytes
            .split_at_mut(self.length)
            .1
            .split_at_mut_checked(text.len())
        {
            room.copy_from_slice(text.as_bytes());
            self.length += text.len();
        }
        self
    }

    const fn name(self, member: &Member) -> Self {
        self.and("`").and(member.facts.name).and("`")
    }

    pub const fn mistake(&self) -> Option<&str> {
        match str::from_utf8(self.bytes.split_at(self.length).0) {
            Ok(text) if !text.is_empty() => Some(text),
            _ => None,
        }
    }
}
