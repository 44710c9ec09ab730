//! What a build accepts, and how it says what it refuses.

mod depth;
mod injection;
mod messages;
mod plan;
