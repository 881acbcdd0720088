//! Results go to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use tokio::io::AsyncWriteExt;
pub use weft_core::units::size;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints a command's result.
    pub async fn print(self, json: &impl Serialize, text: impl AsRef<str>) -> Result<()> {
        match self {
            Self::Text => print(text.as_ref()).await,
            Self::Json => print(serde_json::to_string_pretty(json)? + "\n").await,
        }
    }
}

pub async fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = tokio::io::stdout();
    stdout.write_all(bytes.as_ref()).await.context("standard output")?;
    stdout.flush().await.context("standard output")
}

/// A line on standard error. Unlike `eprintln!`, it does not panic when nobody reads it.
pub fn remark(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Prints a list of any length, a page at a time. In JSON it is one array.
pub struct List {
    format: Format,
    started: bool,
}

impl List {
    pub fn new(format: Format) -> Self {
        Self { format, started: false }
    }

    pub async fn extend<T: Serialize>(&mut self, items: &[T], line: impl Fn(&T) -> String) -> Result<()> {
        let mut page = String::new();
        for item in items {
            match self.format {
                Format::Text => page.extend([&line(item), "\n"]),
                Format::Json => page.extend([if self.started { ",\n" } else { "[\n" }, &serde_json::to_string(item)?]),
            }
            self.started = true;
        }
        print(page).await
    }

    pub async fn finish(self) -> Result<()> {
        match self.format {
            Format::Text => Ok(()),
            Format::Json => print(if self.started { "\n]\n" } else { "[]\n" }).await,
        }
    }
}

/// Aligned columns under a header. Empty without rows.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [header.map(str::to_owned)].into_iter().chain(rows).collect();
    if rows.len() == 1 {
        return String::new();
    }
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// A local path as text that is safe for a terminal.
pub fn local_name(path: impl AsRef<Path>) -> String {
    weft_core::path::display(path.as_ref().as_os_str().as_bytes())
}

pub fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

/// RFC 3339 in UTC. A time outside the years -9999 to 9999 is shown as seconds since the epoch.
pub fn time(seconds: i64, nanos: u32) -> String {
    let since_epoch = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
    let range = jiff::Timestamp::MIN.as_nanosecond()..=jiff::Timestamp::MAX.as_nanosecond();
    let time = range.contains(&since_epoch).then(|| jiff::Timestamp::from_nanosecond(since_epoch).ok()).flatten();
    time.map_or_else(|| format!("@{seconds}"), |time| time.to_string())
}

pub fn time_from_ms(milliseconds: u64) -> String {
    time((milliseconds / 1000) as i64, (milliseconds % 1000) as u32 * 1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let rows = [["a".to_owned(), String::new()], ["longer".to_owned(), "é".to_owned()]];
        assert_eq!(table(["NAME", "UP"], rows), "NAME    UP\na\nlonger  é\n");
        assert_eq!(table(["NAME"], []), "");
    }

    #[test]
    fn any_stored_time_can_be_shown() {
        assert_eq!(time(1_000_000_000, 5), "2001-09-09T01:46:40.000000005Z");
        assert_eq!(time(-1, 250_000_000), "1969-12-31T23:59:59.25Z");
        assert_eq!(time(i64::MAX, 0), "@9223372036854775807");
    }
}
