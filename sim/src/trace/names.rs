//! What the name of a column says about it.

/// The names here are as [`simplified`] gives them.
const IDS: &str = "page pages pageid pageno pagenum pagenumber block blocks blockid blockno \
    blocknum blocknumber blkno relblocknumber lbn lba sector offset address addr key keyid id obj \
    objid object objectid item itemid url";
/// What an id may count within. Any word of a name can be one.
const SCOPES: &str = "relation rel relid relname relfilenode relfilenumber table tablespace space \
    database db schema file fileid filename fileno fd path inode ino fork forknum forknumber \
    device deviceid dev disk diskid disknumber drive volume volumeid vol lun asu host hostname \
    server node shard partition segment namespace bucket tenant";
/// How much, and when. They describe a request even after a scope, as in `file_size`.
const MEASURES: &str = "t ts time timestamp date datetime clock tick latency duration elapsed \
    responsetime ttl size sizes len length iosize objsize keysize valuesize count cost weight";
/// What was done, by whom, and how it went.
const DETAILS: &str = "op ops opcode operation optype iotype type rw readwrite read write iswrite \
    mode method action command cmd event access hit miss dirty status result note comment client \
    clientid thread threadid cpu backend seq seqno sequence serial row rowid line n no request \
    requestid req reqid nextaccessvtime bytes";
const UNITS: &str = "s ms us ns sec secs seconds utc in bytes kb mb sectors";

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It may identify the page.
    Id,
    /// An id may count within it.
    Scope,
    /// It describes the request and not the page.
    Detail,
    Unknown,
}

pub fn role_of(name: &[u8]) -> Role {
    let whole = simplified(name);
    let words = words(name);
    let last = words.iter().rfind(|word| !is_in(UNITS, word)).unwrap_or(&whole);
    if is_in(IDS, &whole) {
        Role::Id
    } else if is_in(MEASURES, &whole) || is_in(MEASURES, last) {
        Role::Detail
    } else if words.iter().chain([&whole]).any(|word| is_in(SCOPES, word)) {
        Role::Scope
    } else if is_in(DETAILS, &whole) || is_in(DETAILS, last) && !is_qualifier(&words) {
        Role::Detail
    } else {
        Role::Unknown
    }
}

/// `request_type` describes the request, but `object_type` and `zone_no` may not.
fn is_qualifier(words: &[Vec<u8>]) -> bool {
    !words.iter().all(|word| word == b"io" || word == b"is" || is_in(DETAILS, word))
}

/// A name in lower case, without spaces or punctuation.
pub fn simplified(name: &[u8]) -> Vec<u8> {
    name.iter().filter(|byte| is_letter(byte)).map(u8::to_ascii_lowercase).collect()
}

pub fn is_same_name(one: &[u8], other: &[u8]) -> bool {
    simplified(one) == simplified(other)
}

/// The words of `disk_number` or `DiskNumber`.
fn words(name: &[u8]) -> Vec<Vec<u8>> {
    let is_boundary = |one: &u8, next: &u8| one.is_ascii_lowercase() && next.is_ascii_uppercase();
    let parts = name.split(|byte| !is_letter(byte));
    parts.flat_map(|part| part.chunk_by(|a, b| !is_boundary(a, b))).map(simplified).collect()
}

fn is_letter(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii()
}

fn is_in(names: &str, word: &[u8]) -> bool {
    names.split(' ').any(|known| known.as_bytes() == word)
}
