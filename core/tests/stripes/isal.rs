//! ISA-L itself, as the reference for the code matrix. It is loaded at run time, so only this test needs it.
#![allow(unsafe_code)]

use std::ffi::c_int;

use bytes::Bytes;

type GenerateMatrix = unsafe extern "C" fn(matrix: *mut u8, rows: c_int, data: c_int);
type InitTables = unsafe extern "C" fn(data: c_int, parity: c_int, matrix: *const u8, tables: *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

pub struct Library(libloading::Library);

impl Library {
    pub fn open() -> Self {
        // SAFETY: ISA-L runs nothing when it is loaded.
        let library = unsafe { libloading::Library::new("libisal.so.2") };
        Self(library.expect("this test needs ISA-L: install libisal-dev, or run `make test`"))
    }

    pub fn encode(&self, data: &[Bytes], parity_count: usize) -> Vec<Vec<u8>> {
        let (k, length) = (data.len(), data[0].len());
        assert!(data.iter().all(|shard| shard.len() == length));
        let (mut matrix, mut tables) = (vec![0; (k + parity_count) * k], vec![0; 32 * k * parity_count]);
        let mut parity = vec![vec![0; length]; parity_count];
        let inputs: Vec<_> = data.iter().map(|shard| shard.as_ptr()).collect();
        let outputs: Vec<_> = parity.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let (k_int, parity_int) = (k as c_int, parity_count as c_int);
        // SAFETY: the signatures are those of erasure_code.h, and every buffer has the size that it states.
        unsafe {
            self.0.get::<GenerateMatrix>(b"gf_gen_cauchy1_matrix").unwrap()(
                matrix.as_mut_ptr(),
                k_int + parity_int,
                k_int,
            );
            self.0.get::<InitTables>(b"ec_init_tables").unwrap()(
                k_int,
                parity_int,
                matrix[k * k..].as_ptr(),
                tables.as_mut_ptr(),
            );
            let encode = self.0.get::<Encode>(b"ec_encode_data").unwrap();
            encode(length as c_int, k_int, parity_int, tables.as_ptr(), inputs.as_ptr(), outputs.as_ptr());
        }
        parity
    }
}
