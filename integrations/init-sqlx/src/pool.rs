//! Pools as components.

use std::{fmt, marker::PhantomData, num::NonZeroU16, time::Duration};

use init_async::Instance;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::{ConnectOptions, Connection, Database, Error, Pool, pool::PoolOptions};
use url::Url;

/// Gives a pool a health check, which pings the database, and a disposer, which closes the pool.
///
/// ```
/// # use init_async::{Instance, component};
/// # use sqlx::SqlitePool;
/// #[component]
/// async fn open_pool() -> sqlx::Result<Instance<SqlitePool>> {
///     Ok(init_sqlx::pool(SqlitePool::connect("sqlite::memory:").await?))
/// }
/// # fn main() {}
/// ```
pub fn pool<DB: Database>(pool: Pool<DB>) -> Instance<Pool<DB>> {
    Instance::new(pool)
        .with_health_check(|pool| async move { pool.acquire().await?.ping().await })
        .on_dispose(|pool| async move { pool.close().await })
}

/// The config bean of one pool, for the [`module`](crate::module).
///
/// | Key | Meaning |
/// |---|---|
/// | `url` | The database, as sqlx reads it. It is the only key that must be set. |
/// | `username`, `password` | They take the place of those before the URL's host, and need no escaping. |
/// | `max_connections`, `min_connections` | As in [`PoolOptions`], with the same defaults. |
/// | `acquire_timeout`, `idle_timeout`, `max_lifetime` | The same. |
#[derive(serde::Deserialize)]
#[serde(bound = "")]
pub struct PoolConfig<DB> {
    url: String,
    username: Option<String>,
    password: Option<String>,
    max_connections: Option<NonZeroU16>,
    min_connections: Option<u16>,
    acquire_timeout: Option<Duration>,
    idle_timeout: Option<Duration>,
    max_lifetime: Option<Duration>,
    #[serde(skip)]
    database: PhantomData<fn() -> DB>,
}

impl<DB: Database> PoolConfig<DB> {
    /// Opens the [`pool`], for a component of your own, such as one that has a `retry`.
    ///
    /// # Errors
    ///
    /// Fails if the settings make no sense, or the database cannot be reached or refuses the login.
    pub async fn connect(&self) -> Result<Instance<Pool<DB>>, Error> {
        let limits = self.limits()?;
        let options: <DB::Connection as Connection>::Options = self.url()?.parse()?;
        // A pool would try again until its timeout, and then report that instead of the cause.
        options.connect().await?.close().await?;
        Ok(pool(limits.connect_with(options).await?))
    }

    fn limits(&self) -> Result<PoolOptions<DB>, Error> {
        let mut limits = PoolOptions::new();
        if let Some(most) = self.max_connections {
            limits = limits.max_connections(most.get().into());
        }
        if let Some(least) = self.min_connections {
            limits = limits.min_connections(least.into());
        }
        if let Some(timeout) = self.acquire_timeout {
            limits = limits.acquire_timeout(timeout);
        }
        if let Some(timeout) = self.idle_timeout {
            limits = limits.idle_timeout(timeout);
        }
        if let Some(lifetime) = self.max_lifetime {
            limits = limits.max_lifetime(lifetime);
        }
        if limits.get_min_connections() > limits.get_max_connections() {
            return Err(invalid("`min_connections` is above `max_connections`"));
        }
        Ok(limits)
    }

    /// The URL with the credentials in it. No message quotes it, since it may hold a password.
    fn url(&self) -> Result<String, Error> {
        // sqlx's drivers do not look at the scheme, so one would take another's URL for a host or a file.
        if let [expected, ..] = DB::URL_SCHEMES
            && let Some((scheme, _)) = self.url.split_once("://")
            && !DB::URL_SCHEMES.contains(&scheme)
        {
            let name = DB::NAME;
            return Err(invalid(format!(
                "the `url` of a {name} database must begin with `{expected}://`"
            )));
        }
        if self.username.is_none() && self.password.is_none() {
            return Ok(self.url.clone());
        }
        let mut url = Url::parse(&self.url)
            .map_err(|error| invalid(format!("`url` is not a URL: {error}")))?;
        let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let no_host = |()| invalid("`username` and `password` need a `url` with a host");
        if let Some(username) = &self.username {
            url.set_username(&escape(username)).map_err(no_host)?;
        }
        if let Some(password) = &self.password {
            url.set_password(Some(&escape(password))).map_err(no_host)?;
        }
        Ok(url.into())
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::Configuration(message.into().into())
}

/// It shows no value, since the URL may hold a password too.
impl<DB: Database> fmt::Debug for PoolConfig<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PoolConfig<{}>", DB::NAME)
    }
}
