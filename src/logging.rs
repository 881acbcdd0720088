//! Logs go to standard error: as text, or as JSON lines if `WEFT_LOG_FORMAT` is `json`.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

pub fn init(is_service: bool) {
    let level = if is_service { "info" } else { "warn" };
    // openraft logs each failed call to a member that is down. Naming it in RUST_LOG turns it on again.
    // s3s logs each missing key as an error, and signatures for debugging.
    let directives = format!("{level},openraft=off,s3s=off,{}", std::env::var("RUST_LOG").unwrap_or_default());
    let logger = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::builder().parse_lossy(directives))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false);
    match std::env::var("WEFT_LOG_FORMAT").as_deref() {
        Ok("json") => logger.json().flatten_event(true).init(),
        _ => logger.init(),
    }
}
