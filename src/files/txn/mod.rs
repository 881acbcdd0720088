//! `txn`.

mod steps;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde_json::json;
use weft_client::{Client, Place, Transaction};
use weft_core::path::display;

pub use self::steps::HELP;
use self::steps::{Position, Step};
use super::put::{Source, file_attributes, inspect};
use super::remote::{NEW_FILE_MODE, new_attributes, place_for};
use super::tally::Tally;
use crate::exit::Status;
use crate::output::{Format, local_name};
use crate::progress;

pub async fn commit(client: &Client, words: &[OsString], format: Format) -> Result<()> {
    let steps = steps::parse(words)?;
    let mut draft =
        Draft { client, transaction: client.transaction(), tally: Tally::new(progress::bytes(None), format) };
    for step in &steps {
        draft.add(step).await?;
    }
    let Draft { transaction, tally, .. } = draft;
    transaction.commit().await.context("cannot commit")?;
    drop(tally);
    format.print(&json!({"steps": steps.len()}), "").await
}

struct Draft<'a> {
    client: &'a Client,
    transaction: Transaction,
    tally: Arc<Tally>,
}

impl Draft<'_> {
    async fn add(&mut self, step: &Step<'_>) -> Result<()> {
        match *step {
            Step::If { path, version } => self.transaction.expect(&place(self.client, path).await?, version),
            Step::Store { local, remote, position } => self.store(local, remote, position).await?,
            Step::Rename { from, to } => {
                self.transaction.rename(&place(self.client, from).await?, &place(self.client, to).await?);
            }
            Step::Remove { path } => self.transaction.remove(&place(self.client, path).await?),
        }
        Ok(())
    }

    async fn store(&mut self, local: &Path, remote: &[u8], position: Position) -> Result<()> {
        let metadata = inspect(local).await?;
        if metadata.as_ref().is_some_and(|metadata| metadata.is_dir()) {
            return Err(Status::InTheWay.error(format!("{}: is a directory", local_name(local))));
        }
        let (place, source) = (place(self.client, remote).await?, Source::open(local, &self.tally).await?);
        let if_new = new_attributes(NEW_FILE_MODE);
        let staged = match position {
            Position::Whole => self.transaction.put(&place, &file_attributes(metadata.as_ref()), source).await,
            Position::End => self.transaction.append(&place, &if_new, source).await,
            Position::At(offset) => self.transaction.write_at(&place, &if_new, offset, source).await,
        };
        staged.with_context(|| display(remote))
    }
}

async fn place(client: &Client, path: &[u8]) -> Result<Place> {
    place_for(client, path, false).await.with_context(|| display(path))
}
