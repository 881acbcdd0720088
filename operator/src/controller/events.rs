//! Kubernetes Events: the operator's own, and copies of the file system's event log.

use jiff::Timestamp;
use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::{
    Api,
    api::{ObjectMeta, PostParams},
    runtime::events::{self, EventType, Recorder, Reporter},
};
use weft_client::Admin;
use weft_core::proto::ClusterStatus;

use super::{Context, Error, MANAGER, objects::checksum, unless_raced};

/// Keeps a long backlog from delaying repairs.
const COPIES_PER_PASS: usize = 50;
/// The API server refuses a longer message.
const MOST_NOTE_BYTES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub struct Notice {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

impl Notice {
    pub fn normal(reason: &str, message: String) -> Self {
        Self { warning: false, reason: reason.to_owned(), message }
    }

    pub fn warning(reason: &str, message: String) -> Self {
        Self { warning: true, ..Self::normal(reason, message) }
    }
}

/// Logs a notice and raises it as an Event. Nothing depends on it, so a failure is only logged.
pub async fn publish(context: &Context, subject: &ObjectReference, notice: Notice) {
    let (namespace, object) = (subject.namespace.as_deref(), subject.name.as_deref());
    tracing::info!(namespace, object, reason = notice.reason, "{}", notice.message);
    let Notice { warning, reason, mut message } = notice;
    message.truncate(message.floor_char_boundary(MOST_NOTE_BYTES));
    let type_ = if warning { EventType::Warning } else { EventType::Normal };
    let event = events::Event { type_, reason, note: Some(message), action: "Reconcile".into(), secondary: None };
    // A recorder that was kept would count this as a repeat of the last Event with its reason, and drop the message.
    let reporter = Reporter { controller: MANAGER.into(), instance: Some(context.options.identity.clone()) };
    if let Err(error) = Recorder::new(context.client.clone(), reporter).publish(&event, subject).await {
        tracing::warn!(%error, "cannot raise an Event");
    }
}

/// Copies the entries after `cursor`, and moves it past them. An Event is named after its entry, so a copy that is
/// repeated after a crash is refused as a duplicate.
pub async fn mirror(
    context: &Context,
    admin: &Admin,
    cluster: &ClusterStatus,
    subject_of: impl Fn(&str) -> ObjectReference,
    cursor: &mut u64,
) -> Result<(), Error> {
    if cluster.last_event <= *cursor {
        return Ok(());
    }
    for entry in admin.events(*cursor).await?.events.into_iter().take(COPIES_PER_PASS) {
        let suffix = format!("{}.{:010}", checksum(&[&cluster.file_system]), entry.sequence);
        let time = Timestamp::from_millisecond(entry.time_ms as i64).unwrap_or_else(|_| Timestamp::now());
        let message = match entry.message.contains(&entry.server) {
            true => entry.message,
            false => format!("{}: {}", entry.server, entry.message),
        };
        let notice = Notice { warning: entry.warning, reason: entry.reason, message };
        create(context, &subject_of(&entry.pool), &suffix, time, notice).await?;
        *cursor = entry.sequence;
    }
    Ok(())
}

/// Unlike a recorder's, this Event has a name and a time that the caller chooses.
async fn create(
    context: &Context,
    subject: &ObjectReference,
    suffix: &str,
    time: Timestamp,
    notice: Notice,
) -> Result<(), Error> {
    let name = format!("{:.200}.{suffix}", subject.name.as_deref().unwrap_or_default());
    let event = Event {
        metadata: ObjectMeta { name: Some(name), ..ObjectMeta::default() },
        involved_object: subject.clone(),
        type_: Some(if notice.warning { "Warning" } else { "Normal" }.to_owned()),
        reason: Some(notice.reason),
        message: Some(notice.message),
        source: Some(EventSource { component: Some(MANAGER.to_owned()), host: None }),
        first_timestamp: Some(Time(time)),
        last_timestamp: Some(Time(time)),
        count: Some(1),
        ..Event::default()
    };
    let api = Api::namespaced(context.client.clone(), subject.namespace.as_deref().unwrap_or_default());
    unless_raced(api.create(&PostParams::default(), &event).await).map(drop)
}
