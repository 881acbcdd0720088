//! Sets of segment indexes. Index `i` is bit `i % 8` of byte `i / 8`.

use bytes::Bytes;

pub fn contains(bitmap: &[u8], index: u32) -> bool {
    bitmap.get(index as usize / 8).is_some_and(|byte| byte & (1 << (index % 8)) != 0)
}

pub fn insert_all(bitmap: &mut Bytes, indexes: impl IntoIterator<Item = u32>) {
    let mut bytes = bitmap.to_vec();
    for index in indexes {
        let byte = index as usize / 8;
        bytes.resize(bytes.len().max(byte + 1), 0);
        bytes[byte] |= 1 << (index % 8);
    }
    *bitmap = bytes.into();
}

pub fn count(bitmap: &[u8]) -> u32 {
    bitmap.iter().map(|byte| byte.count_ones()).sum()
}
