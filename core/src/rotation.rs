//! Keeps the roles' certificates current, and moves them to a new authority while the servers run.
//!
//! A replacement has three stages: trust both authorities, show certificates of the new one, trust the new one alone.
//! Parties in neighbouring stages can talk, so a stage begins only when every process has started in the one before.
//! The stage is read from the certificates themselves, so there is no other state to lose. Cross-signing would save a
//! stage, but needs the old key, which is gone when it was lost or cert-manager has replaced it.

use std::time::Duration;

use crate::access::Fingerprint;
use crate::pki::{self, Authority, Facts, PkiError, Role, TlsMaterial};
use crate::scope::{Membership, Scope};

/// What the certificates should come to be.
pub struct Policy<'a> {
    pub authority: &'a Authority,
    pub scope: &'a Scope,
    pub lifetime: Duration,
    pub gateway_hosts: &'a [String],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The new authority is trusted, and certificates of an old one are in use.
    Introducing,
    /// All certificates are the new authority's, and an old one is still trusted.
    Switching,
    /// One authority issues and is trusted.
    Settled,
}

/// Each role's certificate, in the order of [`Role::ALL`], unless it is missing.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Certificates(pub [Option<TlsMaterial>; Role::ALL.len()]);

fn membership(material: &TlsMaterial) -> Option<Membership> {
    Facts::of_pem(&material.cert)?.membership()
}

impl Certificates {
    pub fn of(&self, role: Role) -> Option<&TlsMaterial> {
        Role::ALL.iter().zip(&self.0).find(|(it, _)| **it == role)?.1.as_ref()
    }

    fn present(&self) -> impl Iterator<Item = &TlsMaterial> {
        self.0.iter().flatten()
    }

    /// Changes with whom the roles trust, who issued their certificates, and their scope. A renewal leaves it alone.
    /// Whoever starts a process records this, and restarts the process when it changes.
    pub fn revision(&self) -> String {
        let describe = |material: &TlsMaterial| {
            let issuer = pki::certificates_in(&material.ca).position(|ca| pki::vouches(&ca, &material.cert));
            format!(
                "{}{issuer:?}{}\n",
                material.ca,
                membership(material).map_or(String::new(), |it| it.scope.to_string())
            )
        };
        crate::hex(&Fingerprint::of(String::from_iter(self.present().map(describe)).as_bytes()).0[..8])
    }

    pub fn stage(&self, authority: &Authority) -> Stage {
        if !self.present().all(|material| authority.has_issued(&material.cert)) {
            Stage::Introducing
        } else if self.present().any(|material| pki::certificates_in(&material.ca).count() > 1) {
            Stage::Switching
        } else {
            Stage::Settled
        }
    }

    /// Whether [`Certificates::advance`] has a step that waits for the processes.
    pub fn awaits_restarts(&self, authority: &Authority) -> bool {
        self.stage(authority) != Stage::Settled || self.present().any(|it| membership(it).is_none_or(|it| it.lenient))
    }

    /// Issues what is missing or due. With `restarted`, which says that every process has started under the present
    /// [`Certificates::revision`], it also begins the next stage.
    pub fn advance(&self, policy: &Policy, restarted: bool) -> Result<Self, PkiError> {
        let Policy { authority, scope, lifetime, gateway_hosts } = *policy;
        // Those of another scope were copied here. Nothing that they trust is taken over.
        let own = Self(self.0.clone().map(|it| it.filter(|it| membership(it).is_none_or(|it| it.scope == *scope))));
        let proceeds = restarted && own.0.iter().all(|it| it.as_ref().is_some_and(|it| authority.is_in(&it.ca)));

        let mut trusted = vec![authority.cert_pem().to_owned()];
        if !proceeds || own.stage(authority) == Stage::Introducing {
            for ca in own.present().flat_map(|material| pki::certificates_in(&material.ca)) {
                if !trusted.contains(&ca) && !authority.is_in(&ca) {
                    trusted.push(ca);
                }
            }
        }
        let lenient = own.present().any(|material| membership(material).is_none_or(|it| it.lenient && !proceeds));
        let member = Membership { scope: scope.clone(), lenient }.name();

        let mut next = Self::default();
        for ((role, current), next) in Role::ALL.into_iter().zip(&own.0).zip(&mut next.0) {
            // An old authority renews nothing, so a certificate of its that is about to expire cannot wait.
            let can_wait = |material: &&TlsMaterial| {
                !authority.has_issued(&material.cert)
                    && Facts::of_pem(&material.cert).is_some_and(|facts| facts.time_left() > lifetime / 16)
            };
            let material = match current.as_ref().filter(|_| !proceeds).filter(can_wait) {
                Some(old) => old.clone(),
                None => {
                    let hosts = if role == Role::Gateway { gateway_hosts } else { &[] };
                    let names = [std::slice::from_ref(&member), hosts].concat();
                    authority.renew(role, &names, lifetime, current.as_ref())?
                }
            };
            *next = Some(TlsMaterial { ca: trusted.concat(), ..material });
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::DEFAULT_LIFETIME;

    fn authority() -> Authority {
        Authority::generate("shared").unwrap()
    }

    fn advance_in(namespace: &str, from: &Certificates, authority: &Authority, restarted: bool) -> Certificates {
        let scope = &Scope { namespace: namespace.into(), file_system: "shared".into() };
        let gateway_hosts = &["s3.example".into(), "0:0::1".into()];
        from.advance(&Policy { authority, scope, lifetime: DEFAULT_LIFETIME, gateway_hosts }, restarted).unwrap()
    }

    fn advance(from: &Certificates, authority: &Authority, restarted: bool) -> Certificates {
        advance_in("team", from, authority, restarted)
    }

    fn accepts(party: &TlsMaterial, peer: &TlsMaterial) -> bool {
        pki::vouches(&party.ca, &peer.cert)
            && membership(party).is_none_or(|own| own.admit(membership(peer).as_ref()).is_ok())
    }

    /// Follows the steps to their end, and checks each against everything that a running process may still have.
    /// A step stores its first `stored` roles and is interrupted, before it is tried again.
    fn settle(mut now: Certificates, authority: &Authority, stored: usize) -> Certificates {
        let mut in_use = Vec::from_iter(now.present().cloned());
        let mut started_under = String::new();
        for round in 0..20 {
            let restarted = started_under == now.revision();
            let next = advance(&now, authority, restarted);
            if restarted && next == now {
                assert!(!now.awaits_restarts(authority));
                return now;
            }
            let count = if round % 2 == 0 { stored } else { next.0.len() };
            now.0[..count].clone_from_slice(&next.0[..count]);
            in_use.extend(now.present().cloned());
            assert!(in_use.iter().all(|party| in_use.iter().all(|peer| accepts(party, peer))), "round {round}");
            if now == next {
                (in_use, started_under) = (now.present().cloned().collect(), now.revision());
            }
        }
        panic!("the replacement does not end");
    }

    fn unscoped(authority: &Authority) -> Certificates {
        Certificates(Role::ALL.map(|role| authority.issue(role).ok()))
    }

    #[test]
    fn no_step_parts_running_processes_and_the_old_certificates_end_up_refused() {
        let (old, new) = (authority(), authority());
        let scoped = advance(&Certificates::default(), &old, false);
        for (before, authority) in [(scoped, &new), (unscoped(&old), &new), (unscoped(&old), &old)] {
            for stored in [0, 4] {
                let after = settle(before.clone(), authority, stored);
                assert!(after.present().all(|it| it.ca == authority.cert_pem()));
                assert!(after.present().all(|party| before.present().all(|peer| !accepts(party, peer))));
            }
        }
    }

    #[test]
    fn a_step_that_was_stored_in_part_is_completed() {
        let (old, new) = (authority(), authority());
        let mut now = advance(&Certificates::default(), &old, false);
        for _ in 0..3 {
            let next = advance(&now, &new, true);
            for stored in 1..4 {
                let mut torn = now.clone();
                torn.0[..stored].clone_from_slice(&next.0[..stored]);
                assert_eq!(settle(torn, &new, 4).stage(&new), Stage::Settled);
            }
            now = next;
        }
    }

    #[test]
    fn a_stage_waits_for_restarts_and_a_new_authority_gets_new_keys() {
        let (old, new) = (authority(), authority());
        let first = advance(&Certificates::default(), &old, false);
        let mut now = first.clone();
        for stage in [Stage::Introducing, Stage::Switching, Stage::Settled] {
            let next = advance(&now, &new, true);
            assert!(next.stage(&new) == stage && next.revision() != now.revision());
            assert!(advance(&next, &new, false) == next);
            now = next;
        }
        assert!(now.present().zip(first.present()).all(|(new, old)| new.key != old.key));
    }

    #[test]
    fn an_authority_can_be_replaced_while_it_is_being_introduced() {
        let (old, new, newer) = (authority(), authority(), authority());
        let mut now = advance(&Certificates::default(), &old, false);
        for _ in 0..2 {
            now = advance(&now, &new, true);
            assert!(settle(now.clone(), &newer, 4).present().all(|it| it.ca == newer.cert_pem()));
        }
    }

    #[test]
    fn a_copy_is_parted_from_its_original_at_once() {
        let (shared, own) = (authority(), authority());
        let original = advance(&Certificates::default(), &shared, false);
        for authority in [&shared, &own] {
            let copy = advance_in("copy", &original, authority, false);
            assert!(!copy.awaits_restarts(authority) && copy.revision() != original.revision());
            for (copied, original) in copy.present().zip(original.present()) {
                assert!(!accepts(copied, original) && !accepts(original, copied) && copied.key != original.key);
            }
        }
    }

    #[test]
    fn an_authority_with_the_key_of_another_is_refused() {
        assert!(Authority::from_pem(authority().cert_pem(), &authority().key_pem()).is_err());
    }
}
