//! The guide's service after its last step, with the guide's own test.

include!(concat!(env!("OUT_DIR"), "/step_6/src/main.rs"));
