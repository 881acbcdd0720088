//! Which file system a certificate belongs to.
//!
//! A copy of a file system has the same ids and keys on its disks, remembers the original's addresses, and may have
//! the same authority. Only the place where it runs tells it apart, so every role's certificate names that place.

const SUFFIX: &str = ".scope.weft.internal";
const LENIENT_SUFFIX: &str = ".lenient-scope.weft.internal";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope {
    pub namespace: String,
    pub file_system: String,
}

impl std::fmt::Display for Scope {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.file_system)
    }
}

/// A scope as a certificate states it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub scope: Scope,
    /// Some peers may still have certificates without a scope, so those are admitted.
    pub lenient: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the peer's certificate is not for file system {0}")]
pub struct Outsider(Scope);

impl Membership {
    /// The DNS name that stands for it in a certificate.
    pub(crate) fn name(&self) -> String {
        let Scope { namespace, file_system } = &self.scope;
        format!("{file_system}.{namespace}{}", if self.lenient { LENIENT_SUFFIX } else { SUFFIX })
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let place = name.strip_suffix(SUFFIX).or_else(|| name.strip_suffix(LENIENT_SUFFIX))?;
        let (file_system, namespace) = place.rsplit_once('.')?;
        let scope = Scope { namespace: namespace.into(), file_system: file_system.into() };
        Some(Self { scope, lenient: name.ends_with(LENIENT_SUFFIX) })
    }

    pub(crate) fn admit(&self, peer: Option<&Self>) -> Result<(), Outsider> {
        let belongs = peer.map_or(self.lenient, |peer| peer.scope == self.scope);
        if belongs { Ok(()) } else { Err(Outsider(self.scope.clone())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_scope_is_never_admitted_and_no_scope_only_leniently() {
        for lenient in [false, true] {
            let member = |namespace: &str, file_system: &str| Membership {
                scope: Scope { namespace: namespace.into(), file_system: file_system.into() },
                lenient,
            };
            let own = member("team", "a.b");
            assert_eq!(Membership::from_name(&own.name()).as_ref(), Some(&own));
            assert!(own.admit(Some(&Membership { lenient: !lenient, ..own.clone() })).is_ok());
            assert!(own.admit(Some(&member("copy", "a.b"))).is_err() && own.admit(Some(&member("team", "b"))).is_err());
            assert_eq!(own.admit(None).is_ok(), lenient);
        }
    }
}
