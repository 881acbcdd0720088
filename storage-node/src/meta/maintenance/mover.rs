//! Carries out the moves that were planned for balance. They give way to any repair.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::sleep;
use weft_core::proto::command::{CancelMove, Kind};
use weft_core::proto::{PlannedMove, PoolConfig, ServerRole, rebalance};
use weft_core::{Code, Failure, Result};

use super::pacer::Pace;
use super::repair::fitting_targets;
use super::restore::Subject;
use super::{Context, Leadership, note_failure};
use crate::error;
use crate::meta::state::{View, keys, query};

const TICK: Duration = Duration::from_millis(500);

pub async fn run(context: &Context) {
    loop {
        let work = context.node.probe(|view| {
            let pools = view.values(&keys::pools())?.into_iter().filter_map(|pool| pool.config);
            pools
                .map(|pool| Ok((view.values(&keys::planned_moves(&pool.name))?, pool)))
                .collect::<error::Result<Vec<_>>>()
        });
        let work = note_failure("move", work.await).unwrap_or_default();
        let busy = work.iter().filter(|(moves, _)| !moves.is_empty());
        for moved in join_all(busy.map(|(moves, pool)| move_all(context, pool, moves))).await {
            note_failure("move", moved);
        }
        sleep(TICK).await;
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
        note_failure("move", cancel(planned, &reason).await);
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
        let (leadership, began_with) = (context.leadership.clone(), pool.clone());
        match context.node.read_local(move |view| obstacle(view, &leadership, &began_with)).await? {
            Some(reason) => return Ok(reason),
            None => sleep(TICK).await,
        }
    }
}

fn obstacle(view: &impl View, leadership: &Leadership, began_with: &PoolConfig) -> error::Result<Option<&'static str>> {
    let pool = query::pool(view, &began_with.name)?.config.unwrap_or_default();
    if pool != *began_with || pool.paused || pool.rebalance.unwrap_or_default().mode() == rebalance::Mode::Off {
        return Ok(Some("the pool's settings have changed"));
    }
    let mut needs_repair = view.values(&keys::servers())?.iter().filter(|server| server.pool == pool.name).any(|it| {
        it.role() == ServerRole::Leaving || (it.role() == ServerRole::Active && !leadership.presence.is_up(it))
    });
    view.each(&keys::damage(), |row| {
        needs_repair |=
            !row.value.beyond_repair && view.require(&keys::groups().with(row.number(0)))?.pool == pool.name;
        Ok(())
    })?;
    Ok(needs_repair.then_some("a server is down, or a repair comes first"))
}

/// False if there is no such slot any more.
async fn move_slot(context: &Context, pool: &PoolConfig, planned: &PlannedMove) -> Result<bool> {
    let Some(Subject { record, .. }) = context.subject(planned.group).await? else { return Ok(false) };
    let Some(position) = record.slots.iter().position(|slot| slot.id == planned.slot) else { return Ok(false) };
    let servers = context.node.read_local(|view| view.values(&keys::servers())).await?;
    let target = fitting_targets(&context.leadership, pool, &servers, &record, position)
        .into_iter()
        .find(|server| server.id == planned.target)
        .ok_or_else(|| Failure::conflict("the target can no longer take it"))?;
    context.copy_slot(&record, position, target, &Pace::rebalance(pool)).await
}
