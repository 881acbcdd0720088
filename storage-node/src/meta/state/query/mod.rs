//! The questions that the state answers, for the rest of the server and for `apply` alike.

mod changes;
mod cluster;
mod contents;
mod diff;
mod entries;
mod files;
mod groups;
mod owners;
mod snapshot_directory;
mod snapshot_space;
mod snapshots;
mod tenants;

pub use self::changes::*;
pub use self::cluster::*;
pub use self::contents::*;
pub use self::diff::*;
pub use self::entries::*;
pub use self::files::*;
pub use self::groups::*;
pub use self::owners::*;
pub use self::snapshot_directory::*;
pub use self::snapshot_space::*;
pub use self::snapshots::*;
pub use self::tenants::*;
