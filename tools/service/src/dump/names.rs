//! Turns the names of holds and streams into safe file names.

use forebay_engine::Format;
use sha2::{Digest, Sha256};

const FILE_NAME_BYTES_MAX: usize = 200;

/// The file name of a stream's export, such as `beam0.vdif`.
pub fn export_name(stream: &str, format: Format) -> String {
    let extension =
        if format == Format::Pcap { "pcapng".into() } else { file_name(&format.to_string()) };
    format!("{}.{extension}", file_name(stream))
}

/// Escapes a name into one path component that is not hidden and does not look like an option.
/// Different names give different results: a long name is cut, and ends with its hash.
pub(super) fn file_name(name: &str) -> String {
    let escape = |(at, byte): (usize, u8)| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' => char::from(byte).into(),
        b'.' | b'-' | b'+' if at > 0 => char::from(byte).into(),
        _ => format!("%{byte:02X}"),
    };
    let escaped: String = name.bytes().enumerate().map(escape).collect();
    match escaped.len() {
        1..=FILE_NAME_BYTES_MAX => escaped,
        _ => format!(
            "{}~{}",
            &escaped[..escaped.len().min(FILE_NAME_BYTES_MAX - 33)],
            &hex(&Sha256::digest(name))[..32]
        ),
    }
}

pub(super) fn hex(digest: &[u8]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}
