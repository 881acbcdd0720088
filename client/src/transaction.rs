//! Changes to several files that are committed all at once or not at all.

use tokio::io::AsyncRead;
use weft_core::Result;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Expect, FileKind, IfExists, Operation, Place, Remove, Rename};

use crate::mutations::Held;
use crate::writer::{publish, splice};
use crate::{Attributes, Client};

/// Bytes are stored as they are given, in files without names. One metadata commit then applies every step in
/// order. Dropping the transaction, or a crash, frees them.
pub struct Transaction {
    client: Client,
    expectations: Vec<Operation>,
    steps: Vec<Operation>,
    staged: Vec<Held>,
}

impl Client {
    pub fn transaction(&self) -> Transaction {
        Transaction { client: self.clone(), expectations: Vec::new(), steps: Vec::new(), staged: Vec::new() }
    }
}

impl Transaction {
    /// Commits only if the file is at `version` before the first step. Zero means that it must be absent.
    pub fn expect(&mut self, place: &Place, version: u64) {
        self.expectations
            .push(Kind::Expect(Expect { place: Some(place.clone()), version, ..Expect::default() }).into());
    }

    /// Makes a new file in place of any other.
    pub async fn put(&mut self, place: &Place, attributes: &Attributes, source: impl AsyncRead + Unpin) -> Result<()> {
        let staged = self.client.stage(&attributes.create(place, FileKind::Regular, IfExists::Replace), source).await?;
        self.steps.extend(publish(&staged, place, attributes));
        self.staged.push(staged);
        Ok(())
    }

    /// Adds to the end of a file, which is made if it is absent.
    pub async fn append(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        self.write(place, attributes, None, source).await
    }

    /// Overwrites part of a file, which is made if it is absent.
    pub async fn write_at(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        offset: u64,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        self.write(place, attributes, Some(offset), source).await
    }

    async fn write(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        offset: Option<u64>,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        let open = attributes.create(place, FileKind::Regular, IfExists::Keep);
        let staged = self.client.stage(&open, source).await?;
        self.steps.extend(splice(&staged, open, offset));
        self.staged.push(staged);
        Ok(())
    }

    pub fn rename(&mut self, from: &Place, to: &Place) {
        let (from, to) = (Some(from.clone()), Some(to.clone()));
        self.steps.push(Kind::Rename(Rename { from, to, if_exists: IfExists::Replace.into(), exchange: false }).into());
    }

    pub fn remove(&mut self, place: &Place) {
        self.steps.push(Kind::Remove(Remove { place: Some(place.clone()), directory: false }).into());
    }

    /// Fails with `Conflict`, and changes nothing, if an expectation does not hold.
    pub async fn commit(self) -> Result<()> {
        self.client.mutate(&[self.expectations, self.steps].concat()).await?;
        self.staged.into_iter().for_each(Held::forget);
        Ok(())
    }
}
