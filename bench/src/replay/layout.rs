//! How the lines of a trace are cut into fields, and what each field is.

use anyhow::ensure;
use clap::{Args, ValueEnum};
use csv_core::{ReadFieldResult, ReaderBuilder};

/// The characters other than blanks that people put between fields.
pub(super) const MARKS: [u8; 3] = *b",;|";

/// What is not set comes from a header, or else has its default.
#[derive(Args, Clone, Default)]
pub(super) struct Layout {
    /// What is between the fields [default: as in the header, or else blanks]
    #[arg(long, value_name = "NAME")]
    pub(super) separator: Option<Separator>,
    /// What the fields are, in order [default: as in the header, or else key,node,size]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub(super) columns: Option<Vec<Column>>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Separator {
    Blanks,
    Tab,
    #[value(alias = ",")]
    Comma,
    #[value(alias = ";")]
    Semicolon,
    #[value(alias = "|")]
    Bar,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Column {
    Key,
    Node,
    Size,
    #[value(alias = "-")]
    Skip,
}

impl Separator {
    /// The one that a header uses.
    pub(super) fn of_header(line: &[u8]) -> Self {
        let mut all = [Self::Tab, Self::Comma, Self::Semicolon, Self::Bar].into_iter();
        all.find(|separator| line.contains(&separator.byte())).unwrap_or(Self::Blanks)
    }

    fn byte(self) -> u8 {
        match self {
            Self::Blanks => b' ',
            Self::Tab => b'\t',
            Self::Comma => b',',
            Self::Semicolon => b';',
            Self::Bar => b'|',
        }
    }
}

impl Column {
    /// What a header means by a name.
    pub(super) fn named(name: &[u8]) -> Self {
        match &name.to_ascii_lowercase()[..] {
            b"key" | b"object" | b"obj_id" | b"object_id" | b"url" | b"path" => Self::Key,
            b"node" | b"node_id" | b"host" | b"server" | b"pod" | b"client" => Self::Node,
            b"size" | b"bytes" | b"obj_size" | b"object_size" | b"size_bytes" => Self::Size,
            _ => Self::Skip,
        }
    }
}

/// Cuts lines into fields, which may be quoted as in CSV.
pub(super) struct Cutter {
    separator: Separator,
    reader: csv_core::Reader,
}

impl Cutter {
    pub(super) fn new(separator: Separator) -> Self {
        Self { separator, reader: ReaderBuilder::new().delimiter(separator.byte()).build() }
    }

    /// Each field is without the blanks around it.
    pub(super) fn cut(&mut self, line: &[u8]) -> anyhow::Result<Vec<Vec<u8>>> {
        let is_blanks = self.separator == Separator::Blanks;
        let plain = |&byte: &u8| if is_blanks && byte == b'\t' { b' ' } else { byte };
        let line = Vec::from_iter(line.iter().map(plain).chain(*b"\n"));
        let (mut rest, mut field, mut fields) = (&line[..], vec![0; line.len()], Vec::new());
        while !rest.is_empty() {
            let (result, read, written) = self.reader.read_field(rest, &mut field);
            ensure!(matches!(result, ReadFieldResult::Field { .. }), "a quote is not closed");
            fields.push(field[..written].trim_ascii().to_vec());
            rest = &rest[read..];
        }
        fields.retain(|field| !(is_blanks && field.is_empty()));
        Ok(fields)
    }
}
