//! What restored metadata makes of the data servers' lists of credentials.

use weft_core::access::Fingerprint;
use weft_core::proto::command::CheckCredentials;
use weft_core::proto::{Credential, RaftApplied, ValidCredentials};

use super::*;
use crate::error::Error;
use crate::meta::state::BackupLoader;

impl Bench {
    fn issue(&mut self, name: &str) -> String {
        let fingerprint = Fingerprint::of(name.as_bytes());
        let (id, fingerprint) = (fingerprint.credential_id(), fingerprint.0.to_vec().into());
        let (volume, secret) = (DEFAULT_VOLUME.into(), "s".repeat(40));
        let credential = Credential { id: id.clone(), volume, fingerprint, secret, ..Credential::default() };
        self.act(action::Kind::AddCredential(credential)).map(|()| id).unwrap()
    }

    fn restored(&self) -> Self {
        let (mut loader, mut rows) = (BackupLoader::new(RaftApplied::default()), Rows::default());
        rows.0.extend(loader.adapt(self.rows.0.clone().into_iter().collect(), None).unwrap());
        rows.commit(summary::recount(&rows).unwrap());
        let mut restored = Self { rows, ..self.clone() };
        restored.apply(Kind::BeginRecovery(Empty {})).unwrap();
        restored
    }

    fn valid(&self) -> ValidCredentials {
        query::valid_credentials(self).unwrap()
    }

    fn admits(&self, id: &str) -> Result<bool, Code> {
        match query::usable_credential(self, id) {
            Err(Error::Failure(failure)) => Err(failure.code()),
            found => Ok(found.unwrap().is_some()),
        }
    }
}

#[test]
fn only_a_list_from_after_the_backup_revokes_and_only_what_the_backup_had() {
    let mut bench = Bench::new();
    let before = bench.valid();
    let (revoked, valid) = (bench.issue("revoked"), bench.issue("valid"));
    let mut restored = bench.restored();
    bench.act(action::Kind::RevokeCredential(revoked.clone())).unwrap();
    let new = restored.issue("new");
    assert_eq!([&valid, &new].map(|id| restored.admits(id)), [Err(Code::Unavailable), Ok(true)]);
    assert_eq!(query::revoked_by(&restored, &before).unwrap(), [""; 0]);
    assert_eq!(query::revoked_by(&restored, &restored.valid()).unwrap(), [""; 0]);
    assert_eq!(query::revoked_by(&restored, &bench.valid()).unwrap(), [&*revoked]);
    // The server with that list may be away until after another restore.
    assert_eq!(query::revoked_by(&restored.restored(), &bench.valid()).unwrap(), [&*revoked]);

    restored.apply(Kind::CheckCredentials(CheckCredentials { revoked: vec![revoked.clone()], done: true })).unwrap();
    assert_eq!([&revoked, &valid].map(|id| restored.admits(id)), [Ok(false), Ok(true)]);
    let reported = Credential { id: revoked, volume: DEFAULT_VOLUME.into(), ..Credential::default() };
    assert_eq!(query::revoked_since_backup(&restored).unwrap(), [reported]);
    assert_eq!(query::revoked_since_backup(&restored.restored()).unwrap(), []);
}
