//! A key file, and the keys that one stream of one pool has from it.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use ring::{
    aead::{AES_256_GCM, LessSafeKey},
    hkdf::{self, HKDF_SHA256, Prk},
};

use super::{Salt, random_salt};
use crate::error::{Result, error};

const KEY_BYTES: usize = 32;
const FILE_BYTES_MAX: u64 = 1024;

/// Tells a stream's key from any other, and says nothing else of it. It is stored with the stream's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyCheck(pub u128);

/// It has neither `Debug` nor `Serialize`, and so cannot get into a log or an answer.
pub(crate) struct StreamKey {
    secret: Prk,
    pub check: KeyCheck,
}

impl StreamKey {
    pub fn new(key: &[u8; KEY_BYTES], pool: u128, stream: &str) -> Self {
        let salt = [&pool.to_le_bytes(), stream.as_bytes()].concat();
        let (secret, mut hash) = (hkdf::Salt::new(HKDF_SHA256, &salt).extract(key), [0; 32]);
        let check = secret.expand(&[b"forebay check"], HKDF_SHA256);
        check.and_then(|check| check.fill(&mut hash)).expect("it is one hash long");
        Self { secret, check: KeyCheck(u128::from_le_bytes(std::array::from_fn(|at| hash[at]))) }
    }

    pub(super) fn derive(&self, salt: &Salt) -> LessSafeKey {
        let info = [&b"forebay key"[..], salt];
        LessSafeKey::new(
            self.secret.expand(&info, &AES_256_GCM).expect("it is one hash long").into(),
        )
    }
}

/// What came of reading a stream's key file.
#[derive(Clone)]
pub(crate) struct KeyFile {
    pub path: PathBuf,
    pub key: Result<Arc<StreamKey>>,
}

impl KeyFile {
    /// No error quotes the file, which may be a key with one digit too many.
    pub fn read(path: &Path, pool: u128, stream: &str) -> Self {
        let shown = path.display();
        let key = match read_start(path).map(|text| parse(&text)) {
            Err(cause) => Err(error!(
                Refused,
                "cannot read {shown}, the key of {stream}: {cause}; put it there, or correct `key_file`"
            )),
            Ok(None) => Err(error!(
                Refused,
                "{shown}, the key of {stream}, is not 64 hexadecimal digits; `openssl rand -hex 32` makes a new key"
            )),
            Ok(Some(_)) if random_salt().is_none() => Err(error!(
                Io,
                "{stream} cannot be encrypted, since the system gives no random numbers; allow getrandom"
            )),
            Ok(Some(key)) => Ok(Arc::new(StreamKey::new(&key, pool, stream))),
        };
        Self { path: path.into(), key }
    }
}

fn read_start(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for its writer, and the file is read more than once.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut text = Vec::new();
    File::open(path)?.take(FILE_BYTES_MAX).read_to_end(&mut text).map(|_| text)
}

pub(crate) fn parse(text: &[u8]) -> Option<[u8; KEY_BYTES]> {
    let text: Vec<u8> = match text {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.into(),
        // PowerShell's `>` writes UTF-16.
        [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, rest @ ..] => {
            rest.iter().copied().filter(|&byte| byte != 0).collect()
        }
        _ => text.into(),
    };
    let digit = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    let (pairs, []) = text.trim_ascii().as_chunks() else { return None };
    let bytes = pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?));
    bytes.collect::<Option<Vec<_>>>()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_64_digits_however_an_editor_saved_them() {
        let digits = "a1".repeat(32);
        let wide =
            format!("\u{feff}{digits}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let good =
            [digits.clone(), digits.to_uppercase() + "\n", format!("\u{feff} {digits}\r\n\r\n")];
        for text in good.map(String::into_bytes).into_iter().chain([wide]) {
            assert_eq!(parse(&text), Some([0xa1; 32]), "{text:?}");
        }
        let short = &digits[1..];
        for text in
            ["", short, &digits[2..], &format!("{short}g"), &format!("+{short}"), &digits.repeat(2)]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
