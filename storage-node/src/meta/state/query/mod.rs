//! The questions that the state answers, for the rest of the server and for `apply` alike.

mod cluster;
mod contents;
mod files;
mod groups;
mod tenants;

pub use self::cluster::*;
pub use self::contents::*;
pub use self::files::*;
pub use self::groups::*;
pub use self::tenants::*;
