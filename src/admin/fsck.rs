//! `fsck`.

use std::pin::pin;

use anyhow::{Context, Result};
use futures::TryStreamExt;
use serde::Serialize;
use weft_client::Admin;
use weft_core::path::display;
use weft_core::proto::finding::Kind;
use weft_core::proto::{DEFAULT_VOLUME, Finding};

use super::report::unless_empty;
use crate::exit::Status;
use crate::output::{self, Format, List, size};
use crate::progress;

#[derive(Serialize)]
struct Row {
    kind: &'static str,
    volume: Option<String>,
    path: Option<String>,
    offset: u64,
    length: u64,
    message: String,
}

impl From<&Finding> for Row {
    fn from(finding: &Finding) -> Self {
        let kind = match finding.kind() {
            Kind::Inconsistent => "inconsistent",
            Kind::Damaged => "damaged",
            Kind::Unreachable => "unreachable",
            Kind::Lost => "lost",
        };
        Self {
            kind,
            volume: unless_empty(&finding.volume),
            path: unless_empty(&display(&finding.path)),
            offset: finding.offset,
            length: finding.length,
            message: finding.message.clone(),
        }
    }
}

impl Row {
    fn line(&self) -> String {
        let mut line = format!("{}: ", self.kind);
        line.extend(self.volume.iter().filter(|name| *name != DEFAULT_VOLUME).map(|name| format!("volume {name}: ")));
        line.extend(self.path.iter().map(|path| format!("{path}: ")));
        if self.length > 0 {
            line += &format!("{} bytes at offset {}: ", self.length, self.offset);
        }
        line + &self.message
    }
}

pub async fn check(admin: &Admin, format: Format) -> Result<()> {
    let mut reports = pin!(admin.check().await?);
    let (mut list, bar) = (List::new(format), progress::bytes(None));
    let (mut inodes, mut findings, mut unreachable) = (0, 0, 0);
    let ended = loop {
        let report = match reports.try_next().await {
            Ok(Some(report)) => report,
            ended => break ended,
        };
        inodes += report.checked_inodes;
        bar.inc(report.checked_bytes);
        bar.set_message(format!("{inodes} inodes"));
        if !report.findings.is_empty() {
            // From here on the findings show progress, and a bar would be drawn over them.
            bar.finish_and_clear();
            bar.set_draw_target(indicatif::ProgressDrawTarget::hidden());
            findings += report.findings.len();
            unreachable += report.findings.iter().filter(|finding| finding.kind() == Kind::Unreachable).count();
            list.extend(&Vec::from_iter(report.findings.iter().map(Row::from)), Row::line).await?;
        }
    };
    let checked = format!("{inodes} inodes and {} of shards", size(bar.position()));
    drop(bar);
    list.finish().await?;
    ended.context("the check was cut short")?;
    match findings {
        0 if format == Format::Text => output::print(format!("No problems in {checked}\n")).await,
        0 => Ok(()),
        _ if findings == unreachable => Err(Status::Unavailable.error("servers are away, so not all could be checked")),
        1 => Err(Status::Damaged.error(format!("1 problem in {checked}"))),
        _ => Err(Status::Damaged.error(format!("{findings} problems in {checked}"))),
    }
}
