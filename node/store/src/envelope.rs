//! The header of every file: a mark, a format version and a checksum.
//!
//! The header's layout is the same in all formats, so any release can tell a newer file from a
//! damaged one. The checksum covers the path too, so a file in the wrong place counts as damaged.

use bytes::Bytes;
use object_store::PutPayload;
use object_store::path::Path;

use crate::StorageError;
use crate::layout::FORMAT;

const MARK: &[u8; 4] = b"ATOL";
const HEADER_BYTES: usize = 10;

pub(super) fn wrap(path: &Path, content: Bytes) -> PutPayload {
    PutPayload::from_iter([header(path, FORMAT, &content), content])
}

pub(super) fn unwrap(path: &Path, file: Bytes) -> Result<Bytes, StorageError> {
    let Some((found, content)) = file.split_at_checked(HEADER_BYTES) else {
        return Err(StorageError::damaged(path, "the file is cut short"));
    };
    let format = u16::from_be_bytes([found[4], found[5]]);
    if found != header(path, format, content) {
        return Err(StorageError::damaged(path, "the checksum does not match"));
    }
    if format > FORMAT {
        return Err(StorageError::NewerFormat { path: path.to_string(), found: format });
    }
    Ok(file.slice(HEADER_BYTES..))
}

fn header(path: &Path, format: u16, content: &[u8]) -> Bytes {
    let format = format.to_be_bytes();
    let mut checksum = crc32fast::Hasher::new();
    for part in [path.as_ref().as_bytes(), &format, content] {
        checksum.update(part);
    }
    [&MARK[..], &format, &checksum.finalize().to_be_bytes()].concat().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_cut_or_move_is_damage() {
        let path = Path::from("logs/1");
        let file = Bytes::from(wrap(&path, "content".into()));
        assert_eq!(unwrap(&path, file.clone()).unwrap(), "content");

        let damaged = |path, file| matches!(unwrap(path, file), Err(StorageError::Damaged { .. }));
        for bit in 0..file.len() * 8 {
            let mut flipped = file.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(damaged(&path, flipped.into()), "bit {bit}");
            assert!(damaged(&path, file.slice(..bit / 8)), "length {}", bit / 8);
        }
        assert!(damaged(&Path::from("logs/2"), file));
    }

    #[test]
    fn a_newer_format_is_refused_as_such() {
        let path = Path::from("volume");
        let error = unwrap(&path, header(&path, FORMAT + 1, b"")).unwrap_err();
        assert!(error.to_string().contains("has format 3"), "{error}");
    }
}
