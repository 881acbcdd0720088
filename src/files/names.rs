//! `mkdir` and `mv`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use weft_client::{Client, FileKind, IfExists, Place};
use weft_core::path::display;
use weft_core::proto::ROOT_INODE;
use weft_core::{Code, Failure};

use super::entry::Entry;
use super::remote::{directory_at, new_attributes, place_for};
use super::tally::Tally;
use crate::output::Format;

const DIRECTORY_MODE: u32 = 0o755;

pub async fn make_directories(
    client: &Client,
    paths: &[OsString],
    parents: bool,
    pool: &str,
    format: Format,
) -> Result<()> {
    let tally = Tally::new(ProgressBar::hidden(), format);
    for path in paths.iter().map(|path| path.as_bytes()) {
        let made = if parents {
            make_path(client, path, pool, &tally).await
        } else {
            make_one(client, path, pool, &tally).await
        };
        let result = made.with_context(|| display(path));
        if paths.len() == 1 { result? } else { tally.tolerate(result)? }
    }
    tally.finish().await
}

async fn make_one(client: &Client, path: &[u8], pool: &str, tally: &Tally) -> weft_core::Result<()> {
    client.make_directory_in(pool, &client.place(path).await?, &new_attributes(DIRECTORY_MODE), IfExists::Fail).await?;
    tally.add(FileKind::Directory);
    Ok(())
}

async fn make_path(client: &Client, path: &[u8], pool: &str, tally: &Tally) -> weft_core::Result<()> {
    let (mut parent, attributes) = (ROOT_INODE, new_attributes(DIRECTORY_MODE));
    let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
    while let Some(name) = names.next() {
        let pool = if names.peek().is_none() { pool } else { "" };
        parent = match client.lookup(parent, name, true).await {
            Ok(inode) if inode.is_directory() && !pool.is_empty() && inode.pool != pool => {
                return Err(Failure::new(Code::Exists, "it exists with another pool; change that with `weft pool`"));
            }
            Ok(inode) if inode.is_directory() => inode.number,
            Ok(_) => return Err(Code::NotDirectory.into()),
            Err(failure) if failure.code() == Code::NotFound => {
                let made =
                    client.make_directory_in(pool, &Place::new(parent, name), &attributes, IfExists::Keep).await?;
                tally.add(FileKind::Directory);
                made.number
            }
            Err(failure) => return Err(failure),
        };
    }
    Ok(())
}

pub async fn rename(client: &Client, from: &[u8], to: &[u8], no_clobber: bool, format: Format) -> Result<()> {
    let source = client.place(from).await.with_context(|| display(from))?;
    let inode = client.lookup(source.parent, &source.name, false).await.with_context(|| display(from))?;
    let target = match directory_at(client, to).await.with_context(|| display(to))? {
        Some(directory) => Place::new(directory.number, &source.name),
        None => place_for(client, to, inode.is_directory()).await.with_context(|| display(to))?,
    };
    let if_exists = if no_clobber { IfExists::Fail } else { IfExists::Replace };
    let moved = client.rename(&source, &target, if_exists).await;
    let moved = moved.with_context(|| format!("cannot move {} to {}", display(from), display(to)))?;
    format.print(&Entry::new(&target.name, &moved), "").await
}
