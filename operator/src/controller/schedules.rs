//! The schedule of snapshots that a claim asks for.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::{ResourceExt, runtime::reflector::ObjectRef};
use weft_core::{csi, limits::MAX_SCHEDULED, proto::Schedule};

use super::{Error, cache::Storage, volumes};
use crate::api::StoragePool;

/// On a claim or a StorageClass, such as `hourly=24,daily=7`.
const ANNOTATION: &str = "weftfs.io/snapshots";

/// The claim's own comes first, then its class's, then its pool's.
pub fn wanted(
    storage: &Storage,
    pools: &[StoragePool],
    claim: &PersistentVolumeClaim,
    volume: &PersistentVolume,
) -> Result<Schedule, Error> {
    let class_name = volume.spec.as_ref().and_then(|spec| spec.storage_class_name.as_ref());
    let class = class_name.and_then(|name| storage.classes.get(&ObjectRef::new(name)));
    if let Some(text) =
        claim.annotations().get(ANNOTATION).or(class.as_ref().and_then(|it| it.annotations().get(ANNOTATION)))
    {
        let invalid = || {
            Error::Unusable(format!(
                "{ANNOTATION} is {text:?}; write none, or hourly=24,daily=7 with at most {MAX_SCHEDULED} in all"
            ))
        };
        return parse(text).ok_or_else(invalid);
    }
    let pool = pools.iter().find(|pool| Some(pool.name()) == volumes::attribute(volume, csi::POOL_PARAMETER));
    let own = pool.and_then(|pool| pool.spec.storage_class.as_ref()).filter(|it| Some(&it.name) == class_name);
    let kept = own.and_then(|class| class.snapshots).unwrap_or_default();
    Some(Schedule { hourly: kept.hourly, daily: kept.daily, weekly: kept.weekly })
        .filter(Schedule::fits)
        .ok_or_else(|| Error::Unusable(format!("the pool's schedule keeps more than {MAX_SCHEDULED} snapshots")))
}

fn parse(text: &str) -> Option<Schedule> {
    let mut schedule = Schedule::default();
    for term in text.split(',').filter(|_| text != "none") {
        let (period, count) = term.split_once('=')?;
        let kept = match period.trim() {
            "hourly" => &mut schedule.hourly,
            "daily" => &mut schedule.daily,
            "weekly" => &mut schedule.weekly,
            _ => return None,
        };
        *kept = count.trim().parse().ok()?;
    }
    Some(schedule).filter(Schedule::fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelt_schedule_is_not_taken_for_none() {
        assert_eq!(parse("weekly=4, hourly = 24"), Some(Schedule { hourly: 24, daily: 0, weekly: 4 }));
        assert_eq!(parse("none"), Some(Schedule::default()));
        assert_eq!(["", "hourly", "montly=1", "daily=-1", "daily=1,"].map(parse), [None; 5]);
        assert!(parse("hourly=440,daily=8").is_some() && parse("hourly=440,daily=9").is_none());
    }
}
