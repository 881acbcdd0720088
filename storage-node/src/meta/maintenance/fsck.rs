//! fsck: the metadata against itself, every shard against its checksums, and the files that cannot be read.

use std::collections::BTreeSet;

use futures::future::join_all;
use tokio::sync::mpsc::Sender;
use weft_core::ids::GroupId;
use weft_core::proto::finding::Kind;
use weft_core::proto::{CheckReport, Finding};
use weft_core::stripe::StripeReader;
use weft_core::{Code, Failure, Result};

use super::Context;
use super::pacer::Pace;
use super::rebuild_slot::{GroupView, Rebuild};
use crate::meta::state::query::{self, Owned};
use crate::meta::state::{Source, audit};

const EXTENTS_AT_ONCE: usize = 256;
const FINDINGS_AT_ONCE: usize = 64;

type Reports = Sender<Result<CheckReport, tonic::Status>>;

fn report_of(kind: Kind, message: String) -> CheckReport {
    CheckReport {
        findings: vec![Finding { kind: kind.into(), message, ..Finding::default() }],
        ..CheckReport::default()
    }
}

fn hung_up<T>(_: T) -> Failure {
    Failure::unavailable("the caller hung up")
}

async fn send(reports: &Reports, report: CheckReport) -> Result<()> {
    reports.send(Ok(report)).await.map_err(hung_up)
}

pub async fn check(context: &Context, reports: &Reports) -> Result<()> {
    let sender = reports.clone();
    let audit = context.node.read(move |view| {
        view.pages().try_for_each(|page| page.map(drop))?;
        let mut complain =
            |message| Ok(sender.blocking_send(Ok(report_of(Kind::Inconsistent, message))).map_err(hung_up)?);
        Ok((audit::audit(view, &mut complain)?, query::cluster(view)?.last_id))
    });
    let (checked_inodes, last_group) = audit.await?;
    send(reports, CheckReport { checked_inodes, ..CheckReport::default() }).await?;

    let mut cursor = GroupId(0);
    loop {
        let next = context.node.read_local(move |view| query::groups_after(view, cursor, 1)).await?.pop();
        let Some(next) = next.filter(|group| group.id <= last_group) else { return Ok(()) };
        cursor = next.id();
        if let Some(viewed) = context.view_group(cursor).await?.filter(|viewed| !viewed.segments.is_empty()) {
            check_group(context, reports, &viewed).await?;
        }
    }
}

/// Names the files of the stripes that are on record as past repair, and reads no other.
pub async fn name_lost_files(context: &Context, reports: &Reports) -> Result<()> {
    let groups = context.node.read(|view| {
        let mut groups = BTreeSet::new();
        query::each_damage(view, |group, damage| {
            groups.extend(damage.beyond_repair.then_some(group));
            Ok(())
        })?;
        Ok(groups)
    });
    for group in groups.await? {
        let Some(viewed) = context.view_group(group).await? else { continue };
        let damage = context.node.read_local(move |view| query::damage_of(view, group)).await?;
        for (index, _) in damage.into_iter().filter(|(_, damage)| damage.beyond_repair) {
            name_unreadable_files(context, reports, &viewed, index).await?;
        }
    }
    Ok(())
}

async fn check_group(context: &Context, reports: &Reports, viewed: &GroupView) -> Result<()> {
    let (group, segments, pace) = (&viewed.layout, &viewed.segments, &Pace::unlimited());
    let outcomes = join_all(group.slots.iter().enumerate().map(|(position, slot)| async move {
        match slot.up {
            true => context.rebuild(Rebuild { group, position, slot, segments, pace, dry_run: true }).await,
            false => Err(Failure::unavailable(format!("{} is down", slot.name))),
        }
    }));
    let (mut doubtful, mut unchecked) = (BTreeSet::new(), 0);
    for (slot, outcome) in group.slots.iter().zip(outcomes.await) {
        let report = match outcome {
            Err(failure) => {
                unchecked += 1;
                report_of(Kind::Unreachable, format!("a slot of group {} was not checked: {failure}", group.id))
            }
            Ok(outcome) => {
                let unrepairable = outcome.bad.len() + outcome.beyond_repair.len();
                doubtful.extend(outcome.bad.into_iter().chain(outcome.beyond_repair));
                let checked = CheckReport { checked_bytes: viewed.record.slot_bytes, ..CheckReport::default() };
                let (id, name, repairable) = (group.id, &slot.name, outcome.mended.len());
                let message = format!(
                    "group {id} has {} bad shards on {name}; a scrub can repair {repairable}",
                    repairable + unrepairable
                );
                let findings =
                    if repairable + unrepairable > 0 { report_of(Kind::Damaged, message).findings } else { Vec::new() };
                CheckReport { findings, ..checked }
            }
        };
        send(reports, report).await?;
    }
    if unchecked > group.geometry.unwrap_or_default().parity {
        doubtful.extend(segments.iter().map(|segment| segment.index));
    }
    for index in doubtful {
        name_unreadable_files(context, reports, viewed, index).await?;
    }
    Ok(())
}

/// Tries each range that refers to the segment, since damage to one cell spares the files in the others.
async fn name_unreadable_files(context: &Context, reports: &Reports, viewed: &GroupView, index: u32) -> Result<()> {
    let (volume, group, mut last) = (viewed.record.volume(), viewed.record.id(), None);
    let groups = std::slice::from_ref(&viewed.layout);
    loop {
        let after = last.take();
        let page = context
            .node
            .read_local(move |view| query::referrers(view, (volume, group, index), after.as_ref(), EXTENTS_AT_ONCE));
        let page = page.await?;
        last = page.last().cloned();
        if last.is_none() {
            return Ok(());
        }
        for owned in page {
            if let (Err(failure), _) =
                StripeReader::read_extent(&context.node.data_servers, groups, &owned.extent).await
            {
                for findings in
                    context.node.read(move |view| describe(view, &owned, &failure)).await?.chunks(FINDINGS_AT_ONCE)
                {
                    send(reports, CheckReport { findings: findings.to_vec(), ..CheckReport::default() }).await?;
                }
            }
        }
    }
}

/// Once for each volume and snapshot that has the range. None has if it was deleted, or has moved since it was read.
fn describe(view: &impl Source, owned: &Owned, failure: &Failure) -> crate::error::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for reader in query::readers(view, owned)? {
        findings.extend(query::path_of(view, reader.id(), owned.inode)?.map(|path| Finding {
            kind: if failure.code() == Code::DataLost { Kind::Lost } else { Kind::Unreachable }.into(),
            message: failure.message.clone(),
            volume: reader.name,
            path: path.into(),
            offset: owned.extent.offset,
            length: owned.extent.length.into(),
        }));
    }
    Ok(findings)
}
