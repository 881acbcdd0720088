//! The version of the protocol, which a caller states with every call, and the versions that a server admits.
//!
//! Servers are upgraded one at a time and after their clients. So a build speaks to the servers of the version before
//! its own, and a server admits callers of the next version, which make the allowances.
//!
//! The version is a product in the `user-agent` header, because a channel adds that header to every call by itself.

use std::ops::RangeInclusive;

use crate::access::{Peer, Rule};
use crate::pki::Role;
use crate::{Failure, Result};

pub const VERSION: u32 = 2;
/// That of a caller that states none.
const UNSTATED: u32 = 1;
const PRODUCT: &str = "weft-protocol/";

/// What a caller of this version puts in `user-agent`.
pub fn user_agent(version: u32) -> String {
    format!("{PRODUCT}{version}")
}

fn stated(headers: &http::HeaderMap) -> Result<u32> {
    let agent = headers.get(http::header::USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
    let Some(version) = agent.split(' ').find_map(|product| product.strip_prefix(PRODUCT)) else { return Ok(UNSTATED) };
    version.parse().map_err(|_| Failure::denied(format!("the protocol version after {PRODUCT} is not a number")))
}

fn is_server(peer: Peer) -> bool {
    matches!(peer, Peer::Role(Role::Meta | Role::Data))
}

fn admitted(peer: Peer, rule: &Rule) -> RangeInclusive<u32> {
    // A client of version 1 would report a data server's refusal as a damaged shard. It is left to the metadata
    // servers to refuse it, without which it reaches no shard.
    let oldest = if is_server(peer) || rule.method.starts_with("Data/") { VERSION - 1 } else { VERSION };
    oldest..=VERSION + 1
}

/// The refusal is `Denied`, the only answer on which clients of every version stop their search for a leader.
pub(crate) fn admit(headers: &http::HeaderMap, peer: Peer, rule: &Rule) -> Result<()> {
    let (version, admitted) = (stated(headers)?, admitted(peer, rule));
    if admitted.contains(&version) {
        return Ok(());
    }
    let caller = if is_server(peer) { "server" } else { "client" };
    let (age, remedy) = match version < VERSION {
        true => ("old", format!("upgrade the {caller}")),
        false => ("new", format!("use an older {caller}, or upgrade the file system one release at a time")),
    };
    Err(Failure::denied(format!(
        "this {caller} is too {age}: it speaks version {version} of Weft's protocol, and the file system speaks \
         version {VERSION}; {remedy}"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Fingerprint;

    fn answer(agent: &str, peer: Peer, method: &str) -> Result<()> {
        let headers = http::HeaderMap::from_iter([(http::header::USER_AGENT, agent.parse().unwrap())]);
        admit(&headers, peer, Rule::at(&format!("/weft.v1.{method}")).unwrap())
    }

    fn versions(peer: Peer, method: &str) -> Vec<u32> {
        (0..9).filter(|version| answer(&format!("{} tonic/0.14", user_agent(*version)), peer, method).is_ok()).collect()
    }

    #[test]
    fn servers_may_be_a_version_behind_and_clients_may_not() {
        for server in [Role::Meta, Role::Data].map(Peer::Role) {
            assert_eq!(versions(server, "Admin/Identify"), [1, 2, 3]);
            assert_eq!(answer("tonic/0.14", server, "Admin/Identify"), Ok(()));
        }
        for client in [Peer::Role(Role::Admin), Peer::Role(Role::Gateway), Peer::Holder(Fingerprint([0; 32]))] {
            assert_eq!(versions(client, "Admin/Identify"), [2, 3]);
            assert_eq!(versions(client, "Data/ReadShard"), [1, 2, 3]);
        }
    }

    #[test]
    fn a_refusal_says_what_to_do() {
        let message = |agent, role| answer(agent, Peer::Role(role), "Admin/Identify").unwrap_err().message;
        assert!(message("tonic/0.14", Role::Admin).ends_with("upgrade the client"));
        assert!(message("weft-protocol/0", Role::Data).ends_with("upgrade the server"));
        assert!(message("weft-protocol/4", Role::Meta).contains("too new"));
        assert!(message("weft-protocol/two", Role::Meta).contains("not a number"));
    }
}
