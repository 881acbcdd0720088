//! Tells the holders of volume credentials which authorities to trust.

use std::sync::Arc;

use tonic::Request;
use weft_core::Failure;
use weft_core::net::Keyring;
use weft_core::proto::trust_server::Trust;
use weft_core::proto::{Authorities, AuthoritiesRequest};

use super::{Answer, answer};
use crate::meta::raft::Node;
use crate::meta::serving::Caller;

pub struct TrustService {
    pub node: Arc<Node>,
    pub keyring: Keyring,
}

#[tonic::async_trait]
impl Trust for TrustService {
    async fn read_authorities(&self, request: Request<AuthoritiesRequest>) -> Answer<Authorities> {
        let caller = Caller::of(&request)?;
        // The answer is public and gives no rights, so a stale view will do, and no leader is needed.
        let credential = self.node.read_local(move |view| caller.credential(view)).await?;
        let credential = credential.ok_or_else(|| Failure::denied("only a volume credential has a secret"))?;
        answer(Authorities::prove(self.keyring.authority(), &credential.secret, &request.get_ref().nonce))
    }
}
