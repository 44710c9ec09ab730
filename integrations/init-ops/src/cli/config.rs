//! The command `config`.

use init_async::{Error, config::Sources};

/// A longer key or source pushes its own line out, and not all the others.
const WIDEST_COLUMN: usize = 60;

/// It reads only the sources, so it also works while the wiring is not valid.
pub(super) fn list(sources: &Sources, show_values: bool) -> Result<String, Error> {
    let mut rows = Vec::new();
    sources.reveal(|key, source, value| {
        // Quoting keeps a value on its line, and its control characters out of the terminal.
        let value = value.filter(|_| show_values).map(|it| format!("{it:?}"));
        rows.push([key, source, value.unwrap_or_default()]);
    })?;
    let [keys, sources] = [0, 1].map(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.max().unwrap_or(0).min(WIDEST_COLUMN)
    });
    let line = |[key, source, value]: &[String; 3]| {
        let padded = format!("{key:keys$}  {source:sources$}  {value}");
        format!("{}\n", padded.trim_end())
    };
    Ok(rows.iter().map(line).collect())
}
