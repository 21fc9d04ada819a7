//! The fuzz targets for the binary formats that carry tables: images and the control protocol.

use std::io::Cursor;
use std::sync::{Arc, LazyLock, Mutex};

use agent::Replica;
use bytes::{Buf, BufMut};
use model::layout::{Layout, Table};
use model::port::PortId;
use model::table::{Image, TableSchema};
use othello::Builder;
use pipeline::{Classifier, Flags, OwnTable, PortInfo, Switch, Verdict};
use protocol::wire::{Channel, Message, put_frame};
use tokio::runtime::Runtime;

/// Reads `input` as an image. Checks that an accepted image can classify frames and can be written
/// again.
pub fn image(input: &[u8]) {
    for bytes in [input, &with_checksums(input)] {
        if let Ok(image) = Image::from_bytes(bytes) {
            image.schema.describe(image.table.borrowed());
            assert_usable(&replica(image));
        }
    }
}

/// Reads `input` as a list of messages, each of which is a kind, two bytes of length and a payload.
/// Checks that a decoded message reads back unchanged after it is encoded, and that a refused
/// message leaves the table unchanged.
pub fn protocol(input: &[u8]) {
    receive(input.into());
    [Layout::Othello, Layout::Compact].into_iter().for_each(|layout| follow(layout, input));
}

fn follow(layout: Layout, input: &[u8]) {
    let table = Table::build(layout, Builder::new().seed(0), [("name", 0)].into_iter()).unwrap();
    let mut replica = replica(Image { schema: TableSchema::default(), table });
    let (mut rest, mut stream) = (input, Vec::new());
    for number in 0.. {
        let (Ok(kind), Ok(len)) = (rest.try_get_u8(), rest.try_get_u16_le()) else { break };
        let Some(payload) = rest.split_off(..len.into()) else { break };
        let start = stream.len();
        stream.put_u32_le(len.into());
        stream.put_u32_le(number);
        stream.put_u8(kind);
        stream.put_slice(payload);
        stream.put_u32_le(crc32c::crc32c(&stream[start..]));
    }
    let (messages, mut again) = (receive(stream), Vec::new());
    for (message, number) in messages.iter().zip(0..) {
        put_frame(&mut again, number, message);
        let before = replica.image();
        let outcome = match message {
            Message::Snapshot { part, .. } => replica.install(&with_checksums(part)),
            Message::Delta(change) => replica.apply(change),
            _ => continue,
        };
        assert!(outcome.is_ok() || replica.image() == before);
    }
    assert_eq!(receive(again), messages);
    assert_usable(&replica);
}

/// Decodes the messages of a stream, up to the first one that is malformed.
fn receive(stream: Vec<u8>) -> Vec<Message> {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
    });
    let stream = tokio::io::join(Cursor::new(stream), tokio::io::sink());
    let mut channel = Channel::accept(Box::new(stream));
    std::iter::from_fn(|| RUNTIME.block_on(channel.receive()).ok()?).collect()
}

/// Returns `image` with both of its checksums corrected, which random mutation would never achieve.
fn with_checksums(image: &[u8]) -> Vec<u8> {
    const BEFORE_SCHEMA: usize = 13;
    let mut image = image.to_vec();
    let schema = image.get(BEFORE_SCHEMA - 4..BEFORE_SCHEMA).map_or(0, |mut len| len.get_u32_le());
    let parts = image.split_at_mut_checked(BEFORE_SCHEMA + schema as usize + 4);
    for part in parts.into_iter().flat_map(<[_; 2]>::from) {
        if let Some((summed, sum)) = part.split_last_chunk_mut() {
            *sum = crc32c::crc32c(summed).to_le_bytes();
        }
    }
    image
}

fn replica(image: Image) -> Replica {
    static SWITCH: LazyLock<Arc<Switch>> = LazyLock::new(|| {
        let ports = ["in", "a", "b"].map(|name| PortInfo::named(name.parse().unwrap()));
        Arc::new(Switch::new(ports.into(), Flags::default()))
    });
    Replica::new(SWITCH.clone(), None, image)
}

/// Checks that the replica's image reads back unchanged, and that every frame gets a final verdict
/// with valid ports. `Verdict::Park` would mean that a frame waits for an update.
fn assert_usable(replica: &Replica) {
    let image = replica.image();
    let again = Image::from_bytes(&image).unwrap();
    assert_eq!(again.schema.image(again.table.borrowed()), image);

    let mut frames: Vec<_> = (0..32).map(|byte| vec![byte; 60]).collect();
    // A new classifier would take far longer than the rest of an input.
    static CLASSIFIER: Mutex<Option<Classifier>> = Mutex::new(None);
    let mut kept = CLASSIFIER.lock().unwrap();
    let classifier =
        kept.get_or_insert_with(|| Classifier::new(replica.reader(), Arc::default(), OwnTable));
    *classifier.reader() = replica.reader();
    classifier.classify(PortId::new(0), &mut frames);
    for verdict in (0..frames.len()).map(|at| classifier.verdict(at)) {
        assert_ne!(verdict, Verdict::Park);
        if let Verdict::Send(ports) = verdict {
            assert!(!ports.is_empty() && (ports - replica.switch().all()).is_empty());
        }
    }
}
