use uuid::Uuid;

/// Makes identifiers. The built-in one makes random ones, of version 4.
///
/// ```
/// # use init_async::builtins::{Uuid, UuidSource};
/// struct Fixed;
///
/// impl UuidSource for Fixed {
///     fn generate(&self) -> Uuid { Uuid::from_u128(1) }
/// }
/// ```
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
