//! `pool`.

use anyhow::{Context, Result};
use serde_json::json;
use weft_client::Client;
use weft_core::path::display;
use weft_core::proto::{ROOT_INODE, SetAttributes};

use crate::output::Format;

/// How a path that has chosen no pool is shown. No pool can have this name.
pub const DEFAULT: &str = "(default)";

/// Shows the pool of `path`, or changes it to `wanted`. An empty name means the default pool.
pub async fn show_or_choose(client: &Client, path: &[u8], wanted: Option<String>, format: Format) -> Result<()> {
    let mut inode = client.lookup(ROOT_INODE, path, true).await.with_context(|| display(path))?;
    let is_change = wanted.is_some();
    if is_change {
        let change = SetAttributes { inode: inode.number, pool: wanted, ..SetAttributes::default() };
        inode = client.set_attributes(change).await.with_context(|| display(path))?;
    }
    let pool = Some(inode.pool.as_str()).filter(|pool| !pool.is_empty());
    let text = if is_change { String::new() } else { format!("{}\n", pool.unwrap_or(DEFAULT)) };
    format.print(&json!({"pool": pool}), text).await
}
