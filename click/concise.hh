// The declaration and the manual page of the Concise element for the Click modular router.
#ifndef CLICK_CONCISE_HH
#define CLICK_CONCISE_HH
#include <click/element.hh>
#include <click/vector.hh>
#include <concise.h>
CLICK_DECLS

/*
=c
Concise(PORTS, I<keywords> IMAGE, CONTROL, OFFSET, LENGTH, HAIRPIN, INSECURE, TLS_CERT, TLS_KEY, TLS_CA)

=s classification
looks up each packet's name, and sends the packet to the outputs that the name's action gives

=d
PORTS is a space-separated list of port names. Input N and output N belong to the port at index N.
One more output, after those of the ports, gets the packets whose names are unknown. The table is
read from the file IMAGE, or is sent by a controller that dials the address CONTROL.

Without OFFSET, packets are Ethernet frames. With OFFSET, a packet's name is the LENGTH bytes that
start at that offset. LENGTH is 8 by default.

=h sent read-only
=h unknown read-only
=h dropped read-only
=h names read-only
=h version read-only
*/
class Concise : public Element {
  public:
    Concise() CLICK_COLD;

    const char *class_name() const { return "Concise"; }
    const char *port_count() const { return "1-/2-"; }
    const char *processing() const { return PUSH; }

    int configure(Vector<String> &conf, ErrorHandler *errh) CLICK_COLD;
    int initialize(ErrorHandler *errh) CLICK_COLD;
    void cleanup(CleanupStage) CLICK_COLD;
    void add_handlers() CLICK_COLD;

    void push(int port, Packet *packet);

  private:
    enum { SENT, UNKNOWN, DROPPED, COUNTERS, NAMES = COUNTERS, VERSION };

    // The reader and the counters of one Click thread. The padding keeps two threads' counters out
    // of the same cache line.
    struct ThreadState {
        concise_reader *reader;
        uint64_t counts[COUNTERS];
        char padding[64];
    };

    Vector<String> _ports;
    String _image, _control, _tls_cert, _tls_key, _tls_ca;
    int _offset, _length;
    bool _hairpin, _insecure;
    concise_table *_table;
    Vector<ThreadState> _threads;

    concise_verdict by_frame(concise_reader *reader, int port, Packet *packet);
    concise_verdict by_offset(concise_reader *reader, int port, Packet *packet);
    static String read_handler(Element *element, void *which) CLICK_COLD;
};

CLICK_ENDDECLS
#endif
