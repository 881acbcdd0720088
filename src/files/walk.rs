//! Visits a tree, many entries at a time, in memory that does not grow with the number of files.

use std::sync::Arc;

use anyhow::Result;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use weft_core::limits::MAX_SEGMENT_BYTES;

use super::tally::Tally;

/// A file in flight is charged its size, within bounds: 64 small files run at once, or 8 large ones.
const BUDGET_BYTES: usize = 32 << 20;
const LEAST_CHARGE_BYTES: u64 = 512 << 10;
const DIRECTORIES_AT_ONCE: usize = 16;

pub enum Shape {
    Directory,
    Leaf { bytes: u64 },
}

/// What a recursive command does. A directory is left only after all that is in it has been visited.
pub trait Visitor: Send + Sync + 'static {
    type Entry: Send + 'static;
    type Directory: Send + 'static;

    fn shape(entry: &Self::Entry) -> Shape;
    fn visit(&self, leaf: Self::Entry) -> impl Future<Output = Result<()>> + Send;
    fn enter(&self, directory: Self::Entry) -> impl Future<Output = Result<Self::Directory>> + Send;
    /// Empty at the end.
    fn next_page(&self, directory: &mut Self::Directory) -> impl Future<Output = Result<Vec<Self::Entry>>> + Send;
    fn leave(&self, directory: Self::Directory) -> impl Future<Output = Result<()>> + Send;
}

struct Walk<V> {
    visitor: V,
    tally: Arc<Tally>,
    budget: Arc<Semaphore>,
    directories: Arc<Semaphore>,
}

/// Failures below the root go to the tally, unless they would fail every other entry too.
pub async fn walk<V: Visitor>(visitor: V, root: V::Entry, tally: &Arc<Tally>) -> Result<()> {
    if let Shape::Leaf { .. } = V::shape(&root) {
        return visitor.visit(root).await;
    }
    let budget = Arc::new(Semaphore::new(BUDGET_BYTES));
    let directories = Arc::new(Semaphore::new(DIRECTORIES_AT_ONCE));
    Arc::new(Walk { visitor, tally: tally.clone(), budget, directories }).directory(root).await
}

impl<V: Visitor> Walk<V> {
    fn directory(self: Arc<Self>, entry: V::Entry) -> BoxFuture<'static, Result<()>> {
        async move {
            let mut directory = self.visitor.enter(entry).await?;
            let mut children = JoinSet::new();
            loop {
                let page = self.visitor.next_page(&mut directory).await?;
                if page.is_empty() {
                    break;
                }
                for entry in page {
                    self.clone().start(entry, &mut children).await?;
                    while let Some(result) = children.try_join_next() {
                        self.tally.tolerate(result?)?;
                    }
                }
            }
            self.finish(&mut children).await?;
            self.visitor.leave(directory).await
        }
        .boxed()
    }

    async fn start(self: Arc<Self>, entry: V::Entry, children: &mut JoinSet<Result<()>>) -> Result<()> {
        match V::shape(&entry) {
            Shape::Leaf { bytes } => {
                let charge = bytes.clamp(LEAST_CHARGE_BYTES, MAX_SEGMENT_BYTES.into()) as u32;
                let permit = self.budget.clone().acquire_many_owned(charge).await?;
                children.spawn(async move { self.visitor.visit(entry).inspect(|_| drop(permit)).await });
            }
            // Waiting for a permit would deadlock when ancestors hold them all, so the parent lends its own turn.
            Shape::Directory => match self.directories.clone().try_acquire_owned() {
                Ok(permit) => drop(children.spawn(self.directory(entry).inspect(|_| drop(permit)))),
                // Still a task of its own, so that the stack does not grow with the depth of the tree.
                Err(_) => self.finish(&mut JoinSet::from_iter([self.clone().directory(entry)])).await?,
            },
        }
        Ok(())
    }

    async fn finish(&self, children: &mut JoinSet<Result<()>>) -> Result<()> {
        while let Some(result) = children.join_next().await {
            self.tally.tolerate(result?)?;
        }
        Ok(())
    }
}
