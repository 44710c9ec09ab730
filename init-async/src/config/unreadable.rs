//! The problem of a file or folder that cannot be read, with its likely fix.

use std::path::Path;

use crate::{
    Problem, ProblemKind,
    text_file::{self, Unreadable},
};

pub(super) fn unreadable(path: &Path, error: &Unreadable) -> Problem {
    let problem = Problem::new(ProblemKind::Invalid, error.describe(path));
    match (
        error,
        path.ancestors()
            .find(|above| above.is_symlink() && !above.exists()),
    ) {
        (_, Some(link)) => problem.with_help(format!(
            "{} is a link to nothing; mend or remove it",
            text_file::shown(link)
        )),
        (Unreadable::File(_), None) => {
            problem.with_help("check the path, the working directory and the permissions")
        }
        (Unreadable::Encoding(..), None) => problem,
    }
}
