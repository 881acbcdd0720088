//! Loopback ports that servers can keep across restarts. All of it blocks.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result};

use super::layout::{self, Layout};
use crate::output::local_name;

const FILE: &str = "ports.json";
/// Below these are the ports that other services expect to find free.
const CANDIDATES: RangeInclusive<u16> = 10_000..=u16::MAX;
const USUAL_EPHEMERAL: RangeInclusive<u16> = 32_768..=60_999;
const TRIES: usize = 100_000;
const PROBE_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Default, PartialEq)]
pub struct Ports(BTreeMap<String, u16>);

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn is_free(port: u16) -> bool {
    TcpListener::bind(loopback(port)).is_ok()
}

/// The kernel gives these to outgoing connections, so one of them could be taken while its server is down.
fn ephemeral() -> RangeInclusive<u16> {
    let configured = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let mut bounds = configured.split_whitespace().filter_map(|bound| bound.parse().ok());
    bounds.next().zip(bounds.next()).map_or(USUAL_EPHEMERAL, |(first, last)| first..=last)
}

impl Ports {
    pub fn load(layout: &Layout) -> Result<Self> {
        let path = layout.state(FILE);
        let Some(text) = layout::read(&path)? else { return Ok(Self::default()) };
        serde_json::from_str(&text).map(Self).with_context(|| local_name(path))
    }

    pub fn save(&self, layout: &Layout) -> Result<()> {
        layout::write(&layout.state(FILE), &serde_json::to_string_pretty(&self.0)?)
    }

    pub fn address(&self, server: &str) -> Result<SocketAddr> {
        self.0.get(server).copied().map(loopback).with_context(|| format!("{server} has no port; run `weft dev up`"))
    }

    pub fn is_listening(&self, server: &str) -> Result<bool> {
        Ok(TcpStream::connect_timeout(&self.address(server)?, PROBE_PATIENCE).is_ok())
    }

    /// Gives a server that is not running a port: the one that it had, unless that has been taken.
    pub fn assign(&mut self, server: &str) -> Result<()> {
        if self.0.get(server).copied().is_some_and(is_free) {
            return Ok(());
        }
        let ephemeral = ephemeral();
        let candidates = || std::iter::repeat_with(|| rand::random_range(CANDIDATES)).take(TRIES);
        // Some machines make every port ephemeral.
        let port = (candidates().filter(|port| !ephemeral.contains(port)).chain(candidates()))
            .find(|port| !self.0.values().any(|ours| ours == port) && is_free(*port));
        self.0.insert(server.to_owned(), port.context("no port is free on 127.0.0.1")?);
        Ok(())
    }
}
