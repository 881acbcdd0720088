//! Tells of the pods whose mounts have died. The kubelet's own Events for volume health are behind an alpha gate.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use tonic::Status;
use weft_core::csi;

use super::Error;
use super::mounts::{Mounts, table};
use super::pod_volume::PodVolume;

pub const ADVICE: &str = "the mount has died, as it does when the node's Weft plugin and mounter are both killed. \
                          Delete the pod: a new one gets a working mount";
const CHECK_EVERY: Duration = Duration::from_secs(5);
/// The API server keeps an Event for an hour.
const REPEAT_EVERY: Duration = Duration::from_mins(30);

/// Acts as the service account of the plugin's pod.
pub fn recorder(node: &str) -> Result<Recorder, Error> {
    let config = kube::Config::incluster().map_err(|error| Error::Events(error.into()))?;
    let client = kube::Client::try_from(config).map_err(|error| Error::Events(error.into()))?;
    Ok(Recorder::new(client, Reporter { controller: csi::DRIVER.into(), instance: Some(node.into()) }))
}

struct Report {
    target: PathBuf,
    subject: ObjectReference,
    note: String,
}

/// Without a recorder it only logs. It never returns.
pub async fn watch(node: &str, mounts: &Arc<Mounts>, recorder: Option<Recorder>) {
    let mut reported = HashMap::<PathBuf, Instant>::new();
    loop {
        reported.retain(|_, at| at.elapsed() < REPEAT_EVERY);
        let (node, mounts) = (node.to_owned(), mounts.clone());
        if let Ok(Ok(reports)) = tokio::task::spawn_blocking(move || find_dead(&node, &mounts)).await {
            for report in reports {
                if !reported.contains_key(&report.target) && raise(recorder.as_ref(), &report).await {
                    reported.insert(report.target, Instant::now());
                }
            }
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

async fn raise(recorder: Option<&Recorder>, Report { subject, note, .. }: &Report) -> bool {
    tracing::warn!(namespace = subject.namespace, object = subject.name, "{note}");
    let Some(recorder) = recorder else { return true };
    let (reason, action, note) = ("MountLost".into(), "CheckMount".into(), Some(note.clone()));
    let event = Event { type_: EventType::Warning, reason, note, action, secondary: None };
    recorder.publish(&event, subject).await.inspect_err(|error| tracing::warn!(%error, "cannot raise an Event")).is_ok()
}

fn find_dead(node: &str, mounts: &Mounts) -> Result<Vec<Report>, Status> {
    let reports = table()?.into_iter().filter_map(|mounted| {
        let used = PodVolume::at(&mounted.point).filter(|_| mounted.is_volume() && mounts.is_dead(&mounted))?;
        let (kind, namespace, name, uid) = match used.pod() {
            Some((namespace, name)) => ("Pod", Some(namespace), name, used.pod_uid),
            // The kubelet's own Events give a node's name as its uid.
            None => ("Node", None, node.to_owned(), node),
        };
        let (api_version, kind, name, uid) = (Some("v1".into()), Some(kind.into()), Some(name), Some(uid.into()));
        Some(Report {
            subject: ObjectReference { api_version, kind, namespace, name, uid, ..ObjectReference::default() },
            note: format!("PersistentVolume {} in the pod with uid {}: {ADVICE}", used.persistent_volume, used.pod_uid),
            target: mounted.point,
        })
    });
    Ok(reports.collect())
}
