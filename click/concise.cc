// The Concise element for the Click modular router. It classifies packets with the C library.
#include <click/config.h>
#include "concise.hh"
#include <click/args.hh>
#include <click/error.hh>
#include <click/master.hh>
#include <sched.h>
CLICK_DECLS

// The verdict that drops a packet. Its reason may be any value that push() does not treat
// specially.
static const concise_verdict drop_verdict = {0, 1};

Concise::Concise() : _offset(-1), _length(8), _hairpin(false), _insecure(false), _table(0) {}

int Concise::configure(Vector<String> &conf, ErrorHandler *errh)
{
    String ports;
    if (Args(conf, this, errh)
            .read_mp("PORTS", AnyArg(), ports)
            .read("IMAGE", FilenameArg(), _image)
            .read("CONTROL", FilenameArg(), _control)
            .read("OFFSET", BoundedIntArg(0, 65535), _offset)
            .read("LENGTH", BoundedIntArg(1, 256), _length)
            .read("HAIRPIN", _hairpin)
            .read("INSECURE", _insecure)
            .read("TLS_CERT", FilenameArg(), _tls_cert)
            .read("TLS_KEY", FilenameArg(), _tls_key)
            .read("TLS_CA", FilenameArg(), _tls_ca)
            .complete() < 0)
        return -1;
    cp_spacevec(cp_unquote(ports), _ports);
    if (!_image == !_control)
        return errh->error("give exactly one of IMAGE and CONTROL");
    if (noutputs() != _ports.size() + 1 || ninputs() > _ports.size())
        return errh->error("connect at most one input for each port, and exactly %d outputs: "
                           "one for each port, and a last one for unknown names",
                           _ports.size() + 1);
    return 0;
}

static const char *or_null(const String &text)
{
    return text ? text.c_str() : 0;
}

int Concise::initialize(ErrorHandler *errh)
{
    Vector<const char *> ports;
    for (int port = 0; port < _ports.size(); port++)
        ports.push_back(_ports[port].c_str());
    concise_settings settings = concise_settings();
    settings.size = sizeof(settings);
    settings.ports = ports.begin();
    settings.port_count = ports.size();
    settings.tls_cert = or_null(_tls_cert);
    settings.tls_key = or_null(_tls_key);
    settings.tls_ca = or_null(_tls_ca);
    settings.insecure = _insecure;
    settings.hairpin = _hairpin;

    int status = _image ? concise_open(_image.c_str(), &settings, &_table)
                        : concise_listen(_control.c_str(), &settings, &_table);
    _threads.resize(master()->nthreads(), ThreadState());
    for (int thread = 0; status == CONCISE_OK && thread < _threads.size(); thread++)
        status = concise_reader_open(_table, &_threads[thread].reader);
    return status == CONCISE_OK ? 0 : errh->error("%s", concise_error());
}

void Concise::cleanup(CleanupStage)
{
    for (int thread = 0; thread < _threads.size(); thread++)
        concise_reader_close(_threads[thread].reader);
    concise_close(_table);
}

inline concise_verdict Concise::by_frame(concise_reader *reader, int port, Packet *packet)
{
    uint8_t *data = const_cast<uint8_t *>(packet->data());
    concise_buffer frame = {data, packet->length(), packet->headroom(), !packet->shared()};
    concise_verdict verdict = drop_verdict;
    concise_process(reader, port, &frame, 1, &verdict);
    // The library grows a frame only into its headroom, so the packet stays the same.
    if (unlikely(frame.data < data))
        (void) packet->nonunique_push(data - frame.data);
    else if (unlikely(frame.data > data))
        packet->pull(frame.data - data);
    return verdict;
}

inline concise_verdict Concise::by_offset(concise_reader *reader, int port, Packet *packet)
{
    uint32_t id;
    concise_action action;
    if (packet->length() < uint32_t(_offset + _length) ||
        concise_lookup(reader, packet->data() + _offset, _length, &id) != CONCISE_OK)
        return drop_verdict;
    if (id == CONCISE_UNKNOWN || id == CONCISE_BUSY)
        return concise_verdict{0, id};
    if (concise_action_of(reader, id, &action) != CONCISE_OK)
        return drop_verdict;
    if (action.kind == CONCISE_BY_FRAME)
        return by_frame(reader, port, packet);
    bool may_hairpin = _hairpin && action.kind != CONCISE_FLOOD;
    uint64_t excluded = may_hairpin ? 0 : uint64_t(1) << port;
    concise_verdict verdict = {action.ports & ~excluded, CONCISE_SENT};
    return verdict;
}

// Returns the packet in a buffer of its own that has room for a tag, or null if memory has run out.
static Packet *with_headroom(Packet *packet)
{
    const uint32_t tag = 4;
    WritablePacket *writable = packet->push(tag);
    if (writable)
        writable->pull(tag);
    return writable;
}

void Concise::push(int port, Packet *packet)
{
    ThreadState &thread = _threads[_threads.size() > 1 ? click_current_cpu_id() : 0];
    concise_verdict verdict;
    for (;;) {
        verdict = _offset < 0 ? by_frame(thread.reader, port, packet)
                              : by_offset(thread.reader, port, packet);
        // CONCISE_BUSY means that the table's thread is in the middle of an update. An element
        // cannot set a packet aside, so it yields its CPU to that thread and tries again.
        if (unlikely(verdict.reason == CONCISE_BUSY))
            sched_yield();
        else if (likely(verdict.reason != CONCISE_READ_ONLY && verdict.reason != CONCISE_NO_ROOM))
            break;
        else if (!(packet = with_headroom(packet))) {
            thread.counts[DROPPED]++;
            return;
        }
    }
    if (verdict.ports) {
        thread.counts[SENT]++;
        uint64_t ports = verdict.ports;
        for (; ports & (ports - 1); ports &= ports - 1)
            if (Packet *copy = packet->clone())
                output(__builtin_ctzll(ports)).push(copy);
        output(__builtin_ctzll(ports)).push(packet);
    } else if (verdict.reason == CONCISE_UNKNOWN) {
        thread.counts[UNKNOWN]++;
        output(_ports.size()).push(packet);
    } else {
        thread.counts[DROPPED]++;
        packet->kill();
    }
}

String Concise::read_handler(Element *element, void *which)
{
    Concise *self = static_cast<Concise *>(element);
    intptr_t index = reinterpret_cast<intptr_t>(which);
    if (index >= COUNTERS) {
        concise_figures figures = concise_figures();
        concise_measure(self->_table, &figures);
        return String(index == NAMES ? figures.names : figures.version);
    }
    uint64_t count = 0;
    for (int thread = 0; thread < self->_threads.size(); thread++)
        count += self->_threads[thread].counts[index];
    return String(count);
}

void Concise::add_handlers()
{
    add_read_handler("sent", read_handler, SENT);
    add_read_handler("unknown", read_handler, UNKNOWN);
    add_read_handler("dropped", read_handler, DROPPED);
    add_read_handler("names", read_handler, NAMES);
    add_read_handler("version", read_handler, VERSION);
}

CLICK_ENDDECLS
ELEMENT_REQUIRES(userlevel)
EXPORT_ELEMENT(Concise)
