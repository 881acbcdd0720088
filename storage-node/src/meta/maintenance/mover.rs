//! Carries out the moves that were planned for balance. They give way to any repair.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::sleep;
use weft_core::ids::GroupId;
use weft_core::proto::command::{CancelMove, Kind};
use weft_core::proto::{PlannedMove, PoolConfig, ServerRole, rebalance};
use weft_core::{Code, Failure, Result};

use super::pacer::Pace;
use super::rebuild_slot::GroupView;
use super::repair::fitting_targets;
use super::{Context, Duty, Next, note_failure};
use crate::error;
use crate::meta::cluster::Cluster;
use crate::meta::state::{Source, query};

pub struct Mover;

impl Duty for Mover {
    const NAME: &str = "move";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        let work = context.node.probe(|view| {
            let pools = query::pool_configs(view)?.into_iter();
            pools.map(|pool| Ok((query::planned_moves(view, &pool.name)?, pool))).collect::<error::Result<Vec<_>>>()
        });
        let work = work.await?;
        let busy = work.iter().filter(|(moves, _)| !moves.is_empty());
        let results = join_all(busy.map(|(moves, pool)| move_all(context, pool, moves))).await;
        results.into_iter().collect::<Result<()>>().map(|()| Next::Later)
    }
}

async fn move_all(context: &Context, pool: &PoolConfig, moves: &[PlannedMove]) -> Result<()> {
    let cancel = async |planned: &PlannedMove, reason: &str| {
        let cancel = CancelMove { pool: pool.name.clone(), group: planned.group, reason: reason.into() };
        context.node.propose(Kind::CancelMove(cancel)).await.map(drop)
    };
    let concurrency = pool.rebalance.unwrap_or_default().concurrency.max(1) as usize;
    let work = stream::iter(moves).for_each_concurrent(concurrency, async |planned| {
        let reason = match move_slot(context, pool, planned).await {
            Ok(true) => return,
            // The next leader carries on with it.
            Err(failure) if failure.code() == Code::NotLeader => return,
            Ok(false) => "the slot is gone".into(),
            Err(failure) => failure.message,
        };
        note_failure(Mover::NAME, cancel(planned, &reason).await);
    });
    let reason = tokio::select! {
        () = work => return Ok(()),
        reason = interruption(context, pool) => reason?,
    };
    for planned in moves {
        cancel(planned, reason).await?;
    }
    Ok(())
}

/// Ends when the pool's moves must stop, with the reason.
async fn interruption(context: &Context, pool: &PoolConfig) -> Result<&'static str> {
    loop {
        let (cluster, began_with) = (context.cluster.clone(), pool.clone());
        match context.node.read_local(move |view| blocked_reason(view, &cluster, &began_with)).await? {
            Some(reason) => return Ok(reason),
            None => sleep(Mover::PERIOD).await,
        }
    }
}

fn blocked_reason(
    view: &impl Source,
    cluster: &Cluster,
    began_with: &PoolConfig,
) -> error::Result<Option<&'static str>> {
    let pool = query::pool_config(view, &began_with.name)?;
    if pool != *began_with || pool.paused || pool.rebalance.unwrap_or_default().mode() == rebalance::Mode::Off {
        return Ok(Some("the pool's settings have changed"));
    }
    let mut needs_repair = query::servers(view)?
        .iter()
        .filter(|server| server.pool == pool.name)
        .any(|it| it.role() == ServerRole::Leaving || (it.role() == ServerRole::Active && !cluster.liveness.is_up(it)));
    query::each_damage(view, |group, damage| {
        needs_repair |= !damage.beyond_repair && query::named_group(view, group)?.pool == pool.name;
        Ok(())
    })?;
    Ok(needs_repair.then_some("a server is down, or a repair comes first"))
}

/// False if there is no such slot any more.
async fn move_slot(context: &Context, pool: &PoolConfig, planned: &PlannedMove) -> Result<bool> {
    let Some(GroupView { record, .. }) = context.view_group(GroupId(planned.group)).await? else { return Ok(false) };
    let Some(position) = record.slots.iter().position(|slot| slot.id == planned.slot) else { return Ok(false) };
    let servers = context.node.read_local(query::servers).await?;
    let target = fitting_targets(&context.cluster, pool, &servers, &record, position)
        .into_iter()
        .find(|server| server.id == planned.target)
        .ok_or_else(|| Failure::conflict("the target can no longer take it"))?;
    context.copy_slot(&record, position, target, &Pace::rebalance(pool)).await
}
