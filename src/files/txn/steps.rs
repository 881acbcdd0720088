//! The words after `weft txn`. Each step takes a fixed number of them, so no name needs special quoting.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;
use weft_core::limits::MAX_FILE_BYTES;

use crate::exit::Status;
use crate::output::local_name;

pub const HELP: &str = "\
Steps:
  if PATH VERSION            only if PATH is at this version, as `weft stat` shows it
  if PATH absent             only if there is no PATH
  put LOCAL REMOTE           store a file, or - for standard input
  append LOCAL REMOTE        add to the end of a file
  write LOCAL REMOTE OFFSET  overwrite part of a file
  mv FROM TO                 rename, and replace what is there
  rm PATH                    remove a file

Example:
  weft txn  if /index 17  put new-index /index  append entry /log  rm /draft";

/// The version that stands for no file.
const ABSENT: u64 = 0;

#[derive(Debug, PartialEq, Eq)]
pub enum Step<'a> {
    If { path: &'a [u8], version: u64 },
    Store { local: &'a Path, remote: &'a [u8], position: Position },
    Rename { from: &'a [u8], to: &'a [u8] },
    Remove { path: &'a [u8] },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Whole,
    End,
    At(u64),
}

/// Conditions come first, wherever they were written: they are about the files before the transaction.
pub fn parse(mut words: &[OsString]) -> Result<Vec<Step<'_>>> {
    let mut steps = Vec::new();
    while let Some((verb, rest)) = words.split_first() {
        words = rest;
        steps.push(step(verb, &mut words)?);
    }
    let reads_input = |step: &&Step| matches!(step, Step::Store { local, .. } if local.as_os_str() == "-");
    if steps.iter().filter(reads_input).count() > 1 {
        return Err(Status::Usage.error("only one step can read standard input"));
    }
    steps.sort_by_key(|step| !matches!(step, Step::If { .. }));
    Ok(steps)
}

fn step<'a>(verb: &OsStr, words: &mut &'a [OsString]) -> Result<Step<'a>> {
    let store = |local: &'a OsStr, remote: &'a OsStr, position| Step::Store {
        local: Path::new(local),
        remote: remote.as_bytes(),
        position,
    };
    Ok(match verb.as_bytes() {
        b"if" => {
            let [path, version] = take(words, "if PATH VERSION")?;
            let version =
                if version == "absent" { ABSENT } else { number(version, u64::MAX, "a version or `absent`")? };
            Step::If { path: path.as_bytes(), version }
        }
        b"put" => take(words, "put LOCAL REMOTE").map(|[local, remote]| store(local, remote, Position::Whole))?,
        b"append" => take(words, "append LOCAL REMOTE").map(|[local, remote]| store(local, remote, Position::End))?,
        b"write" => {
            let [local, remote, offset] = take(words, "write LOCAL REMOTE OFFSET")?;
            store(local, remote, Position::At(number(offset, MAX_FILE_BYTES, "an offset in bytes")?))
        }
        b"mv" => {
            take(words, "mv FROM TO").map(|[from, to]| Step::Rename { from: from.as_bytes(), to: to.as_bytes() })?
        }
        b"rm" => take(words, "rm PATH").map(|[path]| Step::Remove { path: path.as_bytes() })?,
        _ => {
            let message = format!("'{}' is not a step; use if, put, append, write, mv or rm", local_name(verb));
            return Err(Status::Usage.error(message));
        }
    })
}

fn take<'a, const N: usize>(words: &mut &'a [OsString], form: &str) -> Result<&'a [OsString; N]> {
    let incomplete = || Status::Usage.error(format!("the last step is incomplete; its form is `{form}`"));
    let (taken, rest) = words.split_first_chunk().ok_or_else(incomplete)?;
    *words = rest;
    Ok(taken)
}

fn number(word: &OsStr, most: u64, meaning: &str) -> Result<u64> {
    let number = word.to_str().and_then(|word| word.parse().ok()).filter(|&number| number <= most);
    number.ok_or_else(|| Status::Usage.error(format!("'{}' is not {meaning}", local_name(word))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<OsString> {
        line.split(' ').map(OsString::from).collect()
    }

    #[test]
    fn a_file_may_have_the_name_of_a_step() {
        let words = words("mv rm put write - if 7 if mv absent");
        let expected = [
            Step::If { path: b"mv", version: ABSENT },
            Step::Rename { from: b"rm", to: b"put" },
            Step::Store { local: Path::new("-"), remote: b"if", position: Position::At(7) },
        ];
        assert_eq!(parse(&words).unwrap(), expected);
    }

    #[test]
    fn mistakes_are_named() {
        for (line, complaint) in [
            ("rm /a cp /a /b", "'cp' is not a step"),
            ("put a", "put LOCAL REMOTE"),
            ("if /a new", "'new' is not a version"),
            ("write a /a 9223372036854775808", "not an offset"),
            ("put - /a append - /b", "only one step"),
        ] {
            let error = parse(&words(line)).unwrap_err();
            assert!(Status::of(&error) == Status::Usage && error.to_string().contains(complaint), "{line}: {error}");
        }
    }
}
