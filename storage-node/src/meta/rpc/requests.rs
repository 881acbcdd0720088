//! Refuses requests that lack a part, so that none reaches the log and is applied with a default in its place.

use prost::Message;
use weft_core::limits::MAX_MUTATION_BYTES;
use weft_core::proto::{Action, FailureDomain, FileKind, IfExists, Mutation, action, lock, operation};
use weft_core::{Failure, Result};

fn require(is_there: bool, what: &str) -> Result<()> {
    if is_there {
        Ok(())
    } else {
        Err(Failure::invalid(format!("the request lacks {what}, or has one of a newer version")))
    }
}

fn check_operation(kind: &operation::Kind) -> Result<()> {
    use operation::Kind::*;
    let if_exists = |rule: i32| require(IfExists::try_from(rule).is_ok(), "a rule for a name that exists");
    match kind {
        Create(create) => {
            require(FileKind::try_from(create.kind).is_ok(), "a kind of file")?;
            require(create.place.is_some(), "a place").and(if_exists(create.if_exists))
        }
        Link(link) => require(link.place.is_some(), "a place").and(if_exists(link.if_exists)),
        Rename(it) => require(it.from.is_some() && it.to.is_some(), "a place").and(if_exists(it.if_exists)),
        Remove(remove) => require(remove.place.is_some(), "a place"),
        Expect(expect) => require(expect.place.is_some(), "a place"),
        Write(write) => require(write.extent.as_ref().is_some_and(|extent| extent.source.is_some()), "an extent"),
        SetLock(set) => require(set.lock.is_some_and(|it| lock::Mode::try_from(it.mode).is_ok()), "a lock"),
        Concatenate(_) | SetAttributes(_) | SetXattr(_) | Allocate(_) | CancelLock(_) => Ok(()),
        Pin(_) | PinNamed(_) | Release(_) | ReserveInodes(_) => Ok(()),
    }
}

pub fn check_mutation(mutation: &Mutation) -> Result<()> {
    if mutation.encoded_len() > MAX_MUTATION_BYTES {
        return Err(Failure::invalid(format!("a mutation has at most {MAX_MUTATION_BYTES} bytes")));
    }
    mutation.operations.iter().try_for_each(|operation| match &operation.kind {
        Some(kind) => check_operation(kind),
        None => require(false, "an operation"),
    })
}

pub fn action_of(action: Action) -> Result<action::Kind> {
    let kind = action.kind.ok_or_else(|| Failure::invalid("unknown action"))?;
    if let action::Kind::ConfigurePool(pool) = &kind {
        require(pool.geometry.is_some(), "a geometry")?;
        require(FailureDomain::try_from(pool.failure_domain).is_ok(), "a failure domain")?;
    }
    Ok(kind)
}

#[cfg(test)]
mod tests {
    use weft_core::proto::{Link, Operation, Place, SetLock};

    use super::*;

    #[test]
    fn a_part_that_is_missing_or_unknown_is_not_taken_for_its_default() {
        let check =
            |operation| check_mutation(&Mutation { operations: vec![operation], ..Mutation::default() }).is_ok();
        let link = |if_exists| operation::Kind::Link(Link { inode: 2, place: Some(Place::new(1, b"f")), if_exists });
        assert!(check(link(1).into()) && !check(link(9).into()));
        assert!(!check(operation::Kind::SetLock(SetLock { inode: 2, lock: None }).into()), "it would be an unlock");
        assert!(!check(Operation::default()));
    }
}
