//! Damage on purpose, for drills.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::recovery;
use super::store::SLOTS_DIRECTORY;
use crate::error::Error;

/// Flips a stored byte in each good shard whose group and segment index are `wanted`, and counts them.
/// It blocks, and works beside a running server.
pub fn corrupt(data_dir: &Path, wanted: impl Fn(u64, u32) -> bool) -> Result<usize, Error> {
    let mut count = 0;
    for (slot, path) in recovery::slot_files(&data_dir.join(SLOTS_DIRECTORY))? {
        let file = match OpenOptions::new().read(true).write(true).open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file.map_err(Error::at(&path))?,
        };
        for found in recovery::scan(&file, &path, slot, 0)? {
            let (segment, location) = (found.header.stripe.segment(), found.header.location());
            if found.intact && wanted(segment.group, segment.index) {
                let mut byte = [0];
                file.read_exact_at(&mut byte, location.data_offset())
                    .and_then(|()| file.write_all_at(&[!byte[0]], location.data_offset()))
                    .map_err(Error::at(&path))?;
                count += 1;
            }
        }
        file.sync_data().map_err(Error::at(&path))?;
    }
    Ok(count)
}
