//! What servers are called. The planner knows a pod or a process by its name.

pub fn metadata_set(file_system: &str) -> String {
    format!("{file_system}-meta")
}

pub fn data_set(pool: &str) -> String {
    format!("{pool}-data")
}

pub fn gateway(file_system: &str) -> String {
    format!("{file_system}-s3")
}

pub fn server(set: &str, ordinal: usize) -> String {
    format!("{set}-{ordinal}")
}

/// The pods of a StatefulSet, which are its servers.
pub fn servers(set: String, count: u32) -> impl Iterator<Item = String> {
    (0..count as usize).map(move |ordinal| server(&set, ordinal))
}
