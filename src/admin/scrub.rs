//! `scrub`.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;
use weft_client::Admin;
use weft_core::proto::{ClusterStatus, Scrub, action};

use super::report::ScrubPass;
use super::watch::{Watch, check_pool_name};
use crate::exit::Status;
use crate::output::{Format, size, table};
use crate::progress;

#[derive(Serialize)]
struct Outcome {
    pool: String,
    #[serde(flatten)]
    pass: ScrubPass,
}

fn scrubs(status: ClusterStatus) -> BTreeMap<String, Scrub> {
    status.pools.into_iter().filter_map(|pool| Some((pool.config?.name, pool.scrub.unwrap_or_default()))).collect()
}

pub async fn scrub(admin: &Admin, watch: Watch, only: Option<&str>, format: Format) -> Result<()> {
    let status = watch.now().await?;
    check_pool_name(&status, only)?;
    let mut earlier = scrubs(status);
    earlier.retain(|pool, _| only.is_none_or(|only| only == pool));
    for pool in earlier.keys() {
        admin.act(action::Kind::StartScrub(pool.clone())).await?;
    }

    let bar = progress::bytes(None);
    let mut finished = BTreeMap::new();
    loop {
        let mut checked_bytes = 0;
        for (pool, scrub) in scrubs(watch.now().await?) {
            if earlier.get(&pool).is_some_and(|earlier| scrub.pass > earlier.pass) {
                checked_bytes += scrub.checked_bytes;
                if !scrub.running {
                    finished.entry(pool).or_insert(scrub);
                }
            }
        }
        if finished.len() == earlier.len() {
            break;
        }
        bar.set_position(checked_bytes);
        watch.pause().await?;
    }
    drop(bar);
    report(finished.into_iter().map(|(pool, scrub)| Outcome { pool, pass: scrub.into() }).collect(), format).await
}

async fn report(outcomes: Vec<Outcome>, format: Format) -> Result<()> {
    let row = |Outcome { pool, pass }: &Outcome| {
        let [mended, unmended, skipped] =
            [pass.mended_shards, pass.unmended_shards, pass.skipped_slots].map(|count| count.to_string());
        [pool.clone(), size(pass.checked_bytes), mended, unmended, skipped]
    };
    let text = table(["POOL", "CHECKED", "REPAIRED", "UNREPAIRED", "SKIPPED SLOTS"], outcomes.iter().map(row));
    format.print(&outcomes, text).await?;
    if outcomes.iter().any(|outcome| outcome.pass.unmended_shards > 0) {
        return Err(Status::Damaged.error("some shards could not be repaired; `weft fsck` names the files"));
    }
    if outcomes.iter().any(|outcome| outcome.pass.skipped_slots > 0) {
        return Err(Status::Unavailable.error("some shards were not checked, because their servers did not answer"));
    }
    Ok(())
}
