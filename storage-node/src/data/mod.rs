//! The data server: checksummed shards in append-only slot files.

mod fault;
mod heartbeat;
mod index;
mod record;
mod recovery;
mod service;
mod slot;
mod store;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use fault::corrupt;
use weft_core::config::ServerConfig;
use weft_core::net::{self, DataServers, Dialer, MetaLink};
use weft_core::proto::HeartbeatRequest;
use weft_core::proto::data_server::DataServer;
use weft_core::{Failure, sized};

use crate::error::{Error, Exit, blocking};
use crate::probes;

#[derive(Clone, Debug)]
pub struct Options {
    pub name: String,
    /// The host under which clients reach this server. The port is the one it listens on.
    pub advertise_host: String,
    /// The machine, for the `Node` failure domain.
    pub node: String,
}

/// Serves until `shutdown`. Stopping at any moment is safe, as every reply follows a sync.
pub async fn run(config: ServerConfig, options: Options, shutdown: impl Future<Output = ()>) -> Result<Exit, Error> {
    let pool = config.pool.clone().ok_or_else(|| Failure::invalid("a data server's configuration needs a pool"))?;
    let opened = config.clone();
    let (tls, store) =
        blocking(move || Ok((opened.tls.read()?, store::Store::open(&opened.data_dir, opened.capacity_bytes)?)))
            .await?;
    let store = Arc::new(store);
    let dialer = Dialer::new(&tls)?;
    let link = MetaLink::new(dialer.clone(), &config.metadata_servers)?;

    let service = service::Service { store: store.clone(), peers: DataServers::new(dialer) };
    let incoming = probes::listen(config.listen).await?;
    let serving = net::server(&tls)?.add_service(sized!(DataServer::new(service))).serve_with_incoming(incoming);

    let (host, port) = (options.advertise_host, config.listen.port());
    let address = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    tracing::info!(name = options.name, id = format!("{:016x}", store.id()), address, "data server started");
    let report = HeartbeatRequest { name: options.name, pool, address, node: options.node, ..Default::default() };
    let admitted = Arc::new(AtomicBool::new(false));
    let ready = admitted.clone();
    tokio::select! {
        served = serving => Ok(served.map(|()| Exit::Stopped)?),
        error = probes::serve(config.http_listen, move || ready.load(Ordering::Relaxed)) => Err(error),
        replaced = heartbeat::run(&link, &store, report, &admitted) => replaced.map(|()| Exit::Restart),
        () = shutdown => Ok(Exit::Stopped),
    }
}
