//! A trace: which object each request reads, and through which node.

use std::collections::HashMap;
use std::io::BufRead;

use anyhow::{Context, bail, ensure};
use atoll_api::limits::MAX_VALUE_BYTES;
use atoll_placement::Address;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// The starts of files that are not plain text, and what they are.
const PACKED: [(&[u8], &str); 5] = [
    (b"\xfd7zXZ", "compressed with xz; unpack it"),
    (b"\x1f\x8b", "compressed with gzip; unpack it"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it"),
    (b"\xff\xfe", "in UTF-16; save it as UTF-8"),
    (b"\xfe\xff", "in UTF-16; save it as UTF-8"),
];
const FORMAT: &str = "a line is KEY [NODE [SIZE]], with blanks between them";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// An index of the keys.
    pub(crate) key: u32,
    pub(crate) node: Option<u32>,
}

#[derive(Debug, Default)]
pub(crate) struct Trace {
    /// In order of first use, each with the largest size that was given for it.
    pub(crate) keys: Vec<(Address, Option<u64>)>,
    pub(crate) requests: Vec<Request>,
    indexes: HashMap<Vec<u8>, u32>,
}

impl Trace {
    /// An error names the file as `name`, and the line.
    pub(crate) fn read(name: &str, mut file: impl BufRead) -> anyhow::Result<Self> {
        let unreadable = || format!("cannot read {name}");
        let start = file.fill_buf().with_context(unreadable)?;
        if let Some((_, what)) = PACKED.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("{name} is {what}");
        }
        let (mut trace, mut names) = (Self::default(), HashMap::new());
        for (line, number) in file.split(b'\n').zip(1_u64..) {
            let line = line.with_context(unreadable)?;
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
            trace.add_line(line, &mut names).with_context(|| format!("{name}:{number}"))?;
        }
        ensure!(!trace.requests.is_empty(), "{name} has no requests; {FORMAT}");
        Ok(trace)
    }

    pub(crate) fn push(&mut self, key: &[u8], node: Option<u32>) -> anyhow::Result<u32> {
        let index = match self.indexes.get(key) {
            Some(index) => *index,
            None => {
                let index = self.keys.len().try_into()?;
                self.keys.push((Address::of(key)?, None));
                self.indexes.insert(key.into(), index);
                index
            }
        };
        self.requests.push(Request { key: index, node });
        Ok(index)
    }

    /// The node and the key of each request. Those that name no node are dealt in turn.
    pub(crate) fn dealt_to(&self, nodes: usize) -> impl Iterator<Item = (usize, usize)> {
        self.requests.iter().scan(0, move |turn, request| {
            let node = request.node.map_or(*turn, |node| node as usize);
            *turn += usize::from(request.node.is_none());
            Some((node % nodes, request.key as usize))
        })
    }

    /// What suggests that its columns are not those that a replay takes them for.
    pub(crate) fn doubts(&self, nodes: usize) -> Vec<String> {
        let last = self.requests.iter().filter_map(|request| request.node).max();
        let names = last.map_or(0, |last| last as usize + 1);
        let all_keys_have = |byte| self.keys.iter().all(|(at, _)| at.key.contains(&byte));
        let doubts = [
            (names > nodes, format!("the second field names {names} nodes, which share {nodes}")),
            (
                all_keys_have(b',') || all_keys_have(b';'),
                "every key has a comma or a semicolon".into(),
            ),
            (self.keys.len() == self.requests.len(), "no key is read twice".into()),
        ];
        let doubts = doubts.into_iter().filter(|(applies, _)| *applies);
        doubts.map(|(_, doubt)| format!("{doubt}; {FORMAT}")).collect()
    }

    /// `names` numbers the nodes in order of first use.
    fn add_line(&mut self, line: &[u8], names: &mut HashMap<Vec<u8>, u32>) -> anyhow::Result<()> {
        ensure!(!line.contains(&0), "this is not text; {FORMAT}");
        ensure!(!line.trim_ascii_end().contains(&b'\r'), "lines must end in a line feed");
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let Some(key) = fields.next() else { return Ok(()) };
        let (node, size) = (fields.next().filter(|node| *node != b"-"), fields.next());
        ensure!(fields.next().is_none(), "there are more than three fields; {FORMAT}");

        let next = names.len() as u32;
        let node = node.map(|name| *names.entry(name.into()).or_insert(next));
        let index = self.push(key, node)?;
        if let Some(size) = size.filter(|size| *size != b"-").map(String::from_utf8_lossy) {
            let bytes = size.parse().ok().filter(|bytes| *bytes <= MAX_VALUE_BYTES);
            let bytes = bytes.with_context(|| {
                format!("the size `{size}` is not a number of bytes up to {MAX_VALUE_BYTES}")
            })?;
            let (_, known) = &mut self.keys[index as usize];
            *known = Some(bytes).max(*known);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_and_a_size_may_each_be_left_out() {
        let text = "\u{feff}a\r\n\n  b\tweb-7  10\nc - 0\na web-2\nb web-7 2\nd other";
        let trace = Trace::read("log", text.as_bytes()).unwrap();
        let sizes = Vec::from_iter(trace.keys.iter().map(|(_, size)| *size));
        assert_eq!(sizes, [None, Some(10), Some(0), None]);
        let requests = Vec::from_iter(trace.dealt_to(2));
        assert_eq!(requests, [(0, 0), (0, 1), (1, 2), (1, 0), (0, 1), (0, 3)]);
    }

    #[test]
    fn columns_of_another_kind_raise_a_doubt() {
        for (text, expected) in [
            ("a web-1\na web-2", None),
            ("a 100\nb 200\na 300", Some("the second field names 3 nodes")),
            ("a,web-1\na,web-1", Some("every key has a comma")),
            ("1700 a\n1701 a", Some("no key is read twice")),
        ] {
            let doubts = Trace::read("log", text.as_bytes()).unwrap().doubts(2);
            assert_eq!(doubts.len(), expected.iter().len(), "{doubts:?}");
            assert!(expected.is_none_or(|start| doubts[0].starts_with(start)), "{doubts:?}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        let long = "k".repeat(1025);
        for (text, expected) in [
            (&b"a\nb 1 2 3"[..], "log:2: there are more than three fields"),
            (b"a 1 2kB", "log:1: the size `2kB` is not a number"),
            (b"a 1 1073741825", "log:1: the size `1073741825` is not a number"),
            (b"a\rb\r", "log:1: lines must end in a line feed"),
            (b"\0\0\0\x01", "log:1: this is not text"),
            (b"\xfd7zXZ\0", "log is compressed with xz"),
            (b"\n \n", "log has no requests"),
            (long.as_bytes(), "log:1: the key is 1025 bytes long"),
        ] {
            let error = format!("{:#}", Trace::read("log", text).unwrap_err());
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
