use uuid::Uuid;

/// Makes identifiers. The built-in one makes random ones, of version 4.
pub trait UuidSource: Send + Sync {
    /// A new identifier.
    fn generate(&self) -> Uuid;
}

pub(super) struct Random;

impl UuidSource for Random {
    fn generate(&self) -> Uuid {
        Uuid::new_v4()
    }
}
