//! Conditions, their reasons, and the Events that their changes raise.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use crate::controller::events::Notice;

const READY: &str = "Ready";
const DEGRADED: &str = "Degraded";
const PROGRESSING: &str = "Progressing";
const UP_TO_DATE: &str = "UpToDate";

/// The name of each variant is the `reason` that users see.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    Ready,
    InvalidSpec,
    FileSystemMissing,
    DefaultPoolMissing,
    DefaultPoolNotReady,
    Starting,
    NoQuorum,
    MembersDown,
    ServersDown,
    ReducedRedundancy,
    DataUnavailable,
    DataLost,
    Full,
    Healthy,
    PoolDegraded,
    ShardsMissing,
    Configuring,
    Rebuilding,
    Recycling,
    WaitingForServers,
    Settled,
    Current,
    ApplyFailed,
    ClaimsTooSmall,
    PodsOutdated,
    RolloutStalled,
    DeletionHeld,
    Rebalancing,
    /// The reason of a note from the planner.
    Planner(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// `None` is Unknown.
    pub holds: Option<bool>,
    pub reason: Reason,
    pub message: String,
}

impl Verdict {
    pub fn yes(reason: Reason, message: impl Into<String>) -> Self {
        Self { holds: Some(true), reason, message: message.into() }
    }

    pub fn no(reason: Reason, message: impl Into<String>) -> Self {
        Self { holds: Some(false), reason, message: message.into() }
    }

    pub(super) fn unknown(&self) -> Self {
        Self { holds: None, reason: self.reason.clone(), message: "The servers cannot be observed".to_owned() }
    }
}

pub(super) struct Verdicts {
    pub ready: Verdict,
    pub degraded: Verdict,
    pub progressing: Verdict,
    pub up_to_date: Verdict,
}

impl Verdicts {
    pub fn into_conditions(self, previous: &[Condition], generation: Option<i64>) -> Vec<Condition> {
        let Self { ready, degraded, progressing, up_to_date } = self;
        let condition = |(kind, verdict): (&str, Verdict)| {
            let status = verdict.holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
            let unchanged = previous.iter().find(|old| old.type_ == kind && old.status == status);
            Condition {
                type_: kind.to_owned(),
                status: status.to_owned(),
                reason: match verdict.reason {
                    Reason::Planner(reason) => reason,
                    reason => format!("{reason:?}"),
                },
                message: verdict.message,
                observed_generation: generation,
                last_transition_time: unchanged.map_or(Time(Timestamp::now()), |old| old.last_transition_time.clone()),
            }
        };
        [(READY, ready), (DEGRADED, degraded), (PROGRESSING, progressing), (UP_TO_DATE, up_to_date)]
            .map(condition)
            .into()
    }
}

/// An Event for each new reason of Ready, and for each new reason why pods are not up to date. The file system's own
/// event log tells the story of the other two conditions.
pub fn notices(previous: &[Condition], current: &[Condition]) -> Vec<Notice> {
    let is_invalid = |condition: &Condition| condition.reason == format!("{:?}", Reason::InvalidSpec);
    let is_new = |new: &&Condition| {
        let same = |old: &Condition| old.reason == new.reason && (!is_invalid(new) || old.message == new.message);
        !previous.iter().any(|old| old.type_ == new.type_ && same(old))
    };
    (current.iter())
        .filter(|it| it.type_ == READY || it.type_ == UP_TO_DATE && it.status == "False" && !is_invalid(it))
        .filter(is_new)
        .map(|condition| Notice {
            warning: condition.status != "True" && condition.reason != format!("{:?}", Reason::Starting),
            reason: condition.reason.clone(),
            message: condition.message.clone(),
        })
        .collect()
}

pub fn is_settled(conditions: &[Condition]) -> bool {
    !conditions.iter().any(|it| [DEGRADED, PROGRESSING].contains(&it.type_.as_str()) && it.status == "True")
}
