//! Reads a trace from a file.
//!
//! Almost any text is a trace of some keys, so a misread file would give a figure and no error.
//! Where a file can be read in two ways, this stops and names the flag that decides.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, bail, ensure};
use atoll_api::limits::MAX_VALUE_BYTES;
use atoll_api::quantity::ByteSize;
use atoll_placement::Escape;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Trace;
use super::layout::{Column, Cutter, Layout, MARKS, Separator};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// The starts of files that are compressed, and by what.
const PACKED: [(&[u8], &str); 3] =
    [(b"\xfd7zXZ", "xz"), (b"\x1f\x8b", "gzip"), (b"\x28\xb5\x2f\xfd", "zstd")];
const MAX_LINE: ByteSize = ByteSize(64 << 10);
const FORMAT: &str = "a line is KEY [NODE [SIZE]] with blanks between them, unless a header, \
                      --columns or --separator says otherwise";

/// An error names the file as `name`, and the line. `nodes` is how many the replay has.
pub(super) fn read(
    name: &str,
    file: impl Read,
    layout: Layout,
    nodes: usize,
) -> anyhow::Result<Trace> {
    let unreadable = || format!("cannot read {name}");
    let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(file);
    let mut text = BufReader::new(text);
    let (mut reading, mut line) = (Reading::new(layout)?, Vec::new());
    for number in 1_u64.. {
        line.clear();
        let length = (&mut text).take(MAX_LINE.0 + 1).read_until(b'\n', &mut line);
        if length.with_context(unreadable)? == 0 {
            break;
        }
        if number == 1
            && let Some((_, tool)) = PACKED.iter().find(|(magic, _)| line.starts_with(magic))
        {
            bail!("{name} is compressed with {tool}; unpack it");
        }
        reading.add_line(&line).with_context(|| format!("{name}:{number}"))?;
    }
    ensure!(!reading.trace.requests.is_empty(), "{name} has no requests; {FORMAT}");
    reading.check_guesses(nodes).context(name.to_owned())?;
    Ok(reading.trace)
}

struct Reading {
    /// What the flags or the header have said.
    layout: Layout,
    cutter: Cutter,
    header: Option<Vec<u8>>,
    trace: Trace,
    /// Numbers the nodes in order of first use.
    names: HashMap<Vec<u8>, u32>,
    /// How many requests have each of the [`MARKS`].
    marked: [usize; MARKS.len()],
    /// The first request, if it alone has no digit.
    odd_first: Option<Vec<u8>>,
}

impl Reading {
    fn new(layout: Layout) -> anyhow::Result<Self> {
        layout.columns.as_deref().map(check_columns).transpose().context("--columns")?;
        let cutter = Cutter::new(layout.separator.unwrap_or(Separator::Blanks));
        let (header, trace, names, marked, odd_first) = Default::default();
        Ok(Self { layout, cutter, header, trace, names, marked, odd_first })
    }

    fn add_line(&mut self, line: &[u8]) -> anyhow::Result<()> {
        ensure!(!line.contains(&0), "this is not text; {FORMAT}");
        let is_whole = line.len() as u64 <= MAX_LINE.0;
        // Files that were joined together have a mark each.
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_end();
        ensure!(!line.contains(&b'\r'), "lines must end in a line feed");
        ensure!(is_whole, "the line is over the limit of {MAX_LINE}");

        let (text, is_at_start) = (line.trim_ascii_start(), self.trace.requests.is_empty());
        let is_empty_row = text.iter().all(|byte| MARKS.contains(byte));
        // Excel takes the separator from a first line such as `sep=;`.
        let is_remark = text.starts_with(b"// ") || (is_at_start && text.starts_with(b"sep="));
        if is_empty_row || is_remark || self.header.as_deref() == Some(line) {
            return Ok(());
        }
        if let Some(comment) = text.strip_prefix(b"#") {
            ensure!(
                is_at_start || comment.first().is_none_or(|next| !next.is_ascii_alphanumeric()),
                "`{}` may be a comment or a key; put a blank after the `#`, or the key in quotes",
                text.escaped()
            );
            let is_all_known = |(_, names): &(_, Vec<Column>)| !names.contains(&Column::Skip);
            let header = self.as_header(comment.trim_ascii()).filter(is_all_known);
            return match header.filter(|(_, names)| is_at_start && names.len() > 1) {
                Some(header) => self.take_header(line, header),
                None => Ok(()),
            };
        }
        let has_digit = line.iter().any(u8::is_ascii_digit);
        match self.as_header(line).filter(|_| !has_digit) {
            Some(header) if is_at_start => return self.take_header(line, header),
            Some((_, names)) if names.iter().filter(|name| **name != Column::Skip).count() > 1 => {
                bail!("this is a header, so put `# ` before the lines above it")
            }
            _ => {}
        }

        if !has_digit {
            self.odd_first = is_at_start.then(|| line.into());
        }
        for (count, mark) in self.marked.iter_mut().zip(MARKS) {
            *count += usize::from(line.contains(&mark));
        }
        let comment = line.windows(3).position(|three| matches!(three, [b' ' | b'\t', b'#', b' ']));
        self.add_request(&line[..comment.unwrap_or(line.len())])
    }

    /// What a line would say as a header, if it names a key.
    fn as_header(&self, line: &[u8]) -> Option<(Separator, Vec<Column>)> {
        let is_word = |byte: &u8| byte.is_ascii_alphabetic() || *byte == b'_';
        let words = line.split(|byte| !is_word(byte)).filter(|word| !word.is_empty());
        words.map(Column::named).find(|column| *column == Column::Key)?;
        let separator = self.layout.separator.unwrap_or(Separator::of_header(line));
        let names = Cutter::new(separator).cut(line).ok()?;
        let columns = Vec::from_iter(names.iter().map(|name| Column::named(name)));
        columns.contains(&Column::Key).then_some((separator, columns))
    }

    fn take_header(
        &mut self,
        line: &[u8],
        (separator, columns): (Separator, Vec<Column>),
    ) -> anyhow::Result<()> {
        if self.layout.columns.is_none() {
            ensure!(
                !columns.contains(&Column::Skip)
                    || (columns.contains(&Column::Node) && columns.contains(&Column::Size)),
                "a column of the header `{}` may be the node or the size; give --columns",
                line.escaped()
            );
            check_columns(&columns).context("the header is ambiguous, so give --columns")?;
            self.layout.columns = Some(columns);
        }
        // A header of one column says nothing of separators.
        if self.layout.columns.as_ref().is_some_and(|columns| columns.len() > 1) {
            (self.layout.separator, self.cutter) = (Some(separator), Cutter::new(separator));
        }
        self.header = Some(line.into());
        Ok(())
    }

    fn add_request(&mut self, line: &[u8]) -> anyhow::Result<()> {
        let fields = self.cutter.cut(line)?;
        let columns = self.layout.columns.as_deref();
        let columns = columns.unwrap_or(&[Column::Key, Column::Node, Column::Size]);
        ensure!(
            fields.iter().skip(columns.len()).all(Vec::is_empty),
            "there are more than {} fields; {FORMAT}",
            columns.len()
        );
        let field = |column| {
            let field = fields.get(columns.iter().position(|own| *own == column)?)?;
            Some(&field[..]).filter(|field| !field.is_empty())
        };
        let optional = |column| field(column).filter(|field| *field != b"-");

        let next = self.names.len() as u32;
        let node =
            optional(Column::Node).map(|name| *self.names.entry(name.into()).or_insert(next));
        let index = self.trace.push(field(Column::Key).context("the key is missing")?, node)?;
        if let Some(size) = optional(Column::Size) {
            let bytes = whole_bytes(size).with_context(|| {
                let size = size.escaped();
                format!(
                    "the size `{size}` is not a number of bytes up to {MAX_VALUE_BYTES}; {FORMAT}"
                )
            })?;
            let (_, known) = &mut self.trace.keys[index as usize];
            *known = Some(bytes).max(*known);
        }
        Ok(())
    }

    /// Fails if the file as a whole speaks against a default that it was read by.
    fn check_guesses(&self, nodes: usize) -> anyhow::Result<()> {
        let requests = &self.trace.requests;
        let mut marks = self.marked.iter().zip(MARKS).filter(|_| self.layout.separator.is_none());
        if let Some((_, mark)) = marks.find(|(count, _)| **count > requests.len() / 2) {
            let mark = char::from(mark);
            bail!(
                "most lines have a `{mark}`; give --separator='{mark}' if it is between fields, or \
                 --separator=blanks if it is a part of the keys"
            );
        }
        if self.layout.columns.is_some() {
            return Ok(());
        }
        if let Some(first) = &self.odd_first
            && requests.len() > 2
            && requests[1..].iter().all(|request| request.key != 0)
        {
            bail!(
                "`{}` may be a header; put `# ` before it if so, or else give --columns",
                first.escaped()
            );
        }
        let as_size = |name: &Vec<u8>| str::from_utf8(name).ok()?.parse::<ByteSize>().ok();
        let sizes = self.names.keys().map(as_size).collect::<Option<Vec<_>>>();
        if let Some(ByteSize(largest)) = sizes.into_iter().flatten().max()
            && largest > nodes as u64
        {
            bail!(
                "the second field has numbers up to {largest}, and there are {nodes} nodes; give \
                 --columns=key,size if it is a size, or --columns=key,node,size if it is a node"
            );
        }
        Ok(())
    }
}

/// Spreadsheets and data frames also write `140.0` and `1.4E+02`.
fn whole_bytes(size: &[u8]) -> Option<u64> {
    // In many countries `1.000` is a thousand.
    let size = str::from_utf8(size).ok().filter(|size| !size.ends_with(".000"))?;
    let bytes = size.parse::<f64>().ok().filter(|bytes| bytes.fract() == 0.0)?;
    (0.0..=MAX_VALUE_BYTES as f64).contains(&bytes).then_some(bytes as u64)
}

fn check_columns(columns: &[Column]) -> anyhow::Result<()> {
    let count = |column| columns.iter().filter(|own| **own == column).count();
    ensure!(
        count(Column::Key) == 1 && count(Column::Node) <= 1 && count(Column::Size) <= 1,
        "there must be one key, and at most one node and one size"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plain(text: &[u8]) -> anyhow::Result<Trace> {
        read("log", text, Layout::default(), 2)
    }

    #[test]
    fn a_node_and_a_size_may_each_be_left_out() {
        let text = "\u{feff}a\r\n\n  b\tweb-7  10\nc - 0\na web-2\nb web-7 2\nd other";
        let trace = plain(text.as_bytes()).unwrap();
        let sizes = Vec::from_iter(trace.keys.iter().map(|(_, size)| *size));
        assert_eq!(sizes, [None, Some(10), Some(0), None]);
        let requests = Vec::from_iter(trace.dealt_to(2));
        assert_eq!(requests, [(0, 0), (0, 1), (1, 2), (1, 0), (0, 1), (0, 3)]);
    }

    #[test]
    fn a_trace_reads_the_same_however_it_is_laid_out() {
        use Column::{Key, Node, Size, Skip};
        let lines = "a web-1 10\nb web-2 20\na web-2 10\n";
        let (clean, by) = (plain(lines.as_bytes()).unwrap(), |mark| lines.replace(' ', mark));
        let utf16 = format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let moved = "1 10 a web-1\n2 20 b web-2\n3 10 a web-2";
        for (text, separator, columns) in [
            (format!("key node size\n{lines}").into_bytes(), None, None),
            (format!("#made today\n# the key comes first\n{lines}# the end").into(), None, None),
            (format!("# key,node,size\n{}", by(",")).into(), None, None),
            (format!("sep=;\nKey;Host;Bytes\n{};;\n", by(";")).into(), None, None),
            (format!("time size key node\n{moved}").into(), None, None),
            (lines.replace("b web-2 20", "\"b\" web-2 20 # new").into(), None, None),
            (by(" | ").into(), Some(Separator::Bar), None),
            (moved.into(), None, Some(vec![Skip, Size, Key, Node])),
            (lines.replace("10", "10.0").replace("20", "2.0E+01").into(), None, None),
            (utf16, None, None),
        ] {
            let trace = read("log", &text[..], Layout { separator, columns }, 2).unwrap();
            assert!(
                trace.keys == clean.keys && trace.requests == clean.requests,
                "{}",
                text.escaped()
            );
        }
    }

    #[test]
    fn columns_of_another_kind_raise_a_doubt() {
        for (text, expected) in [
            ("a web-1\na web-2", None),
            ("a x\nb y\na z", Some("the trace names 3 nodes")),
            ("1700 a\n1701 a", Some("no key is read twice")),
        ] {
            let doubts = plain(text.as_bytes()).unwrap().doubts(2);
            assert_eq!(doubts.len(), expected.iter().len(), "{doubts:?}");
            assert!(expected.is_none_or(|start| doubts[0].starts_with(start)), "{doubts:?}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        let (long, endless) = ("k".repeat(1025), "k".repeat(70_000));
        for (text, expected) in [
            (&b"a\nb 1 2 3"[..], "log:2: there are more than 3 fields"),
            (b"a 1 2kB", "log:1: the size `2kB` is not a number"),
            (b"a 1 1.000", "log:1: the size `1.000` is not a number"),
            (b"a 1 1073741825", "log:1: the size `1073741825` is not a number"),
            (b"a\rb\r", "log:1: lines must end in a line feed"),
            (b"\0\0\0\x01", "log:1: this is not text"),
            (b"\xfd7zXZ\0", "log is compressed with xz"),
            (b"\n \n", "log has no requests"),
            (long.as_bytes(), "log:1: the key is 1025 bytes long"),
            (endless.as_bytes(), "log:1: the line is over the limit of 64Ki"),
            (b"a,web-1\na,web-1", "log: most lines have a `,`; give --separator=','"),
            (b"a | 1\na | 2", "log: most lines have a `|`"),
            (b"a 100\nb 200\na 300", "log: the second field has numbers up to 300"),
            (b"block\n1\n2\n1", "log: `block` may be a header"),
            (b"key,machine\na,b", "log:1: a column of the header `key,machine` may be the node"),
            (b"Reads\nkey node\na b", "log:2: this is a header"),
            (b"a\n#tag", "log:2: `#tag` may be a comment or a key"),
        ] {
            let error = format!("{:#}", plain(text).unwrap_err());
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
