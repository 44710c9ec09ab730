//! How reading the configuration grows with its keys.

use crate::{
    configs::{FEW_BEANS, NOTATIONS, build, write},
    harness::{compare, contender},
};

pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    for notation in NOTATIONS {
        let [few, many] =
            [FEW_BEANS, 10 * FEW_BEANS].map(|beans| write(folder.path(), notation, beans));
        let contenders = vec![
            contender!("6,000", build(&few)),
            contender!("init", build(&many)),
        ];
        compare(
            &format!("Read, merge and bind 60,000 keys: `.{notation}`"),
            13.0,
            contenders,
        );
    }
}
