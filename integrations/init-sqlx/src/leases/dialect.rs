//! The statements of the store of leases.
//!
//! Each request is one statement, with its values written into it. In a transaction, a frozen process could keep a row
//! locked. With parameters, sqlx would prepare the statement first, and PgBouncer may then run it on another connection.

use std::time::Duration;

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Postgres,
    Sqlite,
}

/// SQLite's clock, in milliseconds since 1970.
const SQLITE_NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)";

impl Dialect {
    pub(super) fn of<DB: sqlx::Database>() -> Option<Self> {
        match DB::NAME {
            "PostgreSQL" => Some(Self::Postgres),
            "SQLite" => Some(Self::Sqlite),
            _ => None,
        }
    }

    pub(super) fn create_table(self) -> String {
        let time = match self {
            Self::Postgres => "timestamptz",
            Self::Sqlite => "bigint",
        };
        format!(
            "CREATE TABLE IF NOT EXISTS init_leases (name text PRIMARY KEY, holder text, \
             number bigint NOT NULL, expires {time} NOT NULL, note text NOT NULL)"
        )
    }

    pub(super) fn is_table_absent(self, error: &sqlx::Error) -> bool {
        error.as_database_error().is_some_and(|error| match self {
            Self::Postgres => error.code().as_deref() == Some("42P01"),
            Self::Sqlite => error.message().starts_with("no such table"),
        })
    }

    /// If the lease is granted, it gives the number, the note and the time in milliseconds.
    pub(super) fn acquire(self, name: &str, holder: &str, term: Duration) -> String {
        let name = self.text(name);
        let holder = self.text(holder);
        let expires = self.after(term);
        let now = self.after(Duration::ZERO);
        let millis = match self {
            Self::Postgres => "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS bigint)",
            Self::Sqlite => SQLITE_NOW,
        };
        format!(
            "INSERT INTO init_leases (name, holder, number, expires, note) VALUES ({name}, {holder}, 1, {expires}, '') \
             ON CONFLICT (name) DO UPDATE SET holder = {holder}, number = init_leases.number + 1, expires = {expires} \
             WHERE init_leases.holder IS NULL OR init_leases.expires < {now} \
             RETURNING number, note, {millis}"
        )
    }

    pub(super) fn holder(self, name: &str) -> String {
        let name = self.text(name);
        format!("SELECT holder FROM init_leases WHERE name = {name} AND holder IS NOT NULL")
    }

    /// It gives a row if the lease is renewed.
    pub(super) fn renew(
        self,
        name: &str,
        holder: &str,
        term: Duration,
        note: Option<&str>,
    ) -> String {
        let expires = self.after(term);
        let note = note.map_or("note".into(), |note| self.text(note));
        let is_held = self.is_held(name, holder);
        format!(
            "UPDATE init_leases SET expires = {expires}, note = {note} WHERE {is_held} RETURNING number"
        )
    }

    pub(super) fn release(self, name: &str, holder: &str) -> String {
        let is_held = self.is_held(name, holder);
        format!("UPDATE init_leases SET holder = NULL WHERE {is_held}")
    }

    fn is_held(self, name: &str, holder: &str) -> String {
        format!(
            "name = {} AND holder = {}",
            self.text(name),
            self.text(holder)
        )
    }

    /// The database's time, `delay` from now.
    fn after(self, delay: Duration) -> String {
        let millis = delay.as_nanos().div_ceil(1_000_000);
        match self {
            Self::Postgres => format!("clock_timestamp() + interval '{millis} milliseconds'"),
            Self::Sqlite => format!("{SQLITE_NOW} + {millis}"),
        }
    }

    /// Text is written as numbers, so that none can end its quotes, whatever the database's settings and encoding.
    fn text(self, text: &str) -> String {
        match self {
            Self::Postgres => {
                let digits: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
                format!("convert_from(decode('{digits}', 'hex'), 'UTF8')")
            }
            Self::Sqlite => {
                let units = text.encode_utf16().map(|unit| format!("\\u{unit:04x}"));
                format!("json_extract('\"{}\"', '$')", units.collect::<String>())
            }
        }
    }
}
