//! `top`.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::report::{Report, Server, Tier};
use super::watch::Watch;
use crate::output::{self, Format, size, table};

const REDRAW_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const BAR_CELLS: f64 = 30.0;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    server: String,
    pool: String,
    up: bool,
    load: f64,
    used_bytes: u64,
}

/// Live JSON is a line for each second.
pub async fn show(watch: Watch, once: bool, format: Format) -> Result<()> {
    let clear = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
    loop {
        let report = Report::from(&watch.now().await?);
        let mut rows = Vec::from_iter(report.servers.into_iter().filter_map(row));
        rows.sort_by(|one, other| other.load.total_cmp(&one.load));
        let moves: u64 = report.pools.iter().map(|pool| pool.pending_moves).sum();
        let text = format!("Health: {}; {moves} moves pending\n\n{}", report.health, chart(&rows));
        match format {
            _ if once => return format.print(&rows, text).await,
            Format::Text => output::print(format!("{clear}{text}")).await?,
            Format::Json => output::print(serde_json::to_string(&rows)? + "\n").await?,
        }
        tokio::time::sleep(REDRAW_EVERY).await;
    }
}

fn row(Server { name, up, used_bytes, tier, .. }: Server) -> Option<Row> {
    let Tier::Data { pool, load, .. } = tier else { return None };
    Some(Row { server: name, pool, up, load, used_bytes })
}

fn chart(rows: &[Row]) -> String {
    let peak = rows.iter().map(|row| row.load).fold(1.0, f64::max);
    let line = |row: &Row| {
        let load = if row.up { format!("{:.0}", row.load) } else { "down".to_owned() };
        [row.server.clone(), size(row.used_bytes), load, "#".repeat((row.load / peak * BAR_CELLS) as usize)]
    };
    table(["SERVER", "USED", "LOAD", ""], rows.iter().map(line))
}
