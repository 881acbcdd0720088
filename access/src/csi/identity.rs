//! CSI's Identity service, which is the same beside the Controller and the Node service.

use tonic::{Request, Response};
use weft_core::csi::plugin_capabilities::{Entry, entry::Kind};
use weft_core::csi::{self, Nothing, identity_server};

use super::Answer;

pub struct Identity;

#[tonic::async_trait]
impl identity_server::Identity for Identity {
    async fn get_plugin_info(&self, _: Request<Nothing>) -> Answer<csi::PluginInfo> {
        Ok(Response::new(csi::PluginInfo { name: csi::DRIVER.into(), version: env!("CARGO_PKG_VERSION").into() }))
    }

    async fn get_plugin_capabilities(&self, _: Request<Nothing>) -> Answer<csi::PluginCapabilities> {
        let kinds = [Kind::Service(csi::HAS_CONTROLLER), Kind::Expansion(csi::EXPANDS_ONLINE)];
        Ok(Response::new(csi::PluginCapabilities { entries: kinds.map(|kind| Entry { kind: Some(kind) }).into() }))
    }

    async fn probe(&self, _: Request<Nothing>) -> Answer<Nothing> {
        Ok(Response::new(Nothing {}))
    }
}
