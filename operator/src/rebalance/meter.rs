//! What planning asks of a running file system, so that a model can stand in for it.

use weft_client::Admin;
use weft_core::Result;
use weft_core::proto::hot_slots::Entry;
use weft_core::proto::{DataServer, SlotDetail};

use super::scrape;

pub trait Meter: Sync {
    /// `None` if the server does not answer.
    fn load(&self, server: &DataServer) -> impl Future<Output = Option<f64>> + Send;

    fn hot_slots(&self, server: &DataServer) -> impl Future<Output = Result<Vec<Entry>>> + Send;

    /// The `wanted` slots of the server, or with none its largest.
    fn slots(&self, server: &DataServer, wanted: Vec<u64>) -> impl Future<Output = Result<Vec<SlotDetail>>> + Send;
}

impl Meter for Admin {
    async fn load(&self, server: &DataServer) -> Option<f64> {
        scrape::load(&server.http_address).await
    }

    async fn hot_slots(&self, server: &DataServer) -> Result<Vec<Entry>> {
        Admin::hot_slots(self, server).await
    }

    async fn slots(&self, server: &DataServer, wanted: Vec<u64>) -> Result<Vec<SlotDetail>> {
        Admin::slots(self, server.id, wanted).await
    }
}
