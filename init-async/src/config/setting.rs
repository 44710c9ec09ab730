use std::{any::type_name, fmt, ops::Deref};

use serde::de::DeserializeOwned;

use super::{
    loaded::{Config, Loaded, Read},
    path::Path,
};
use crate::{Dependency, Error, Needs, Problem, ProblemKind, Resolved, Selector};

/// A parameter that takes one value of the configuration.
///
/// Its path is given where a tag would be: `.arg(0, "server.port")`. With attributes, write
/// `#[inject(setting = "server.port")] port: u16`. `build()` checks the value. A `Setting<Option<T>>`
/// may be left unset.
#[derive(Clone)]
pub struct Setting<T>(pub T);

fn read<T: DeserializeOwned>(config: &Loaded, key: &Selector) -> Result<Read<T>, Problem> {
    let mut paths = key.tags();
    let (Some(path), None) = (paths.next(), paths.next()) else {
        let problem = Problem::new(
            ProblemKind::Invalid,
            format!("a `Setting<{}>` needs exactly one path", type_name::<T>()),
        );
        return Err(
            problem.with_help(r#"give it as the parameter's selector: `.arg(0, "server.port")`"#)
        );
    };
    config
        .get(&Path::parse(path.as_str()))
        .map_err(|mut problems| problems.swap_remove(0))
}

impl<T: DeserializeOwned + Send + 'static> Dependency for Setting<T> {
    fn declare(needs: &mut Needs) {
        needs.add_keyed::<Config>(|config, key| {
            config.loaded().map_or(Ok(()), |config| {
                read::<T>(&config, key).map(Read::warned).map(drop)
            })
        });
        needs.fix_if_missing("a setting needs sources: add `.config(Sources::new().file(..))`");
        needs.digest_keyed::<Config>(|config, key| {
            let read = read::<T>(&*config.loaded()?, key).ok()?;
            Some(read.digest)
        });
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let (config, key) = resolved.take_keyed::<Config>()?;
        Ok(Self(read(&*config.required()?, key)?.value))
    }
}

impl<T> Deref for Setting<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// Leaves the value out, since it may be a secret.
impl<T> fmt::Debug for Setting<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Setting<{}>", type_name::<T>())
    }
}
