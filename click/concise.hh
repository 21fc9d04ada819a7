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
sends each packet to the output of its name's action

=d
PORTS is a list of names, with spaces between. Input and output N are the port at N, and the output
after the last port's gets the packets with unknown names. The table is the file IMAGE, or comes from
a controller that dials CONTROL.

Packets are Ethernet frames, unless OFFSET is given: then a packet's name is its LENGTH bytes (8)
from there.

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

    // What each of Click's threads keeps to itself.
    struct Lane {
        concise_reader *reader;
        uint64_t counts[COUNTERS];
        char padding[64];
    };

    Vector<String> _ports;
    String _image, _control, _tls_cert, _tls_key, _tls_ca;
    int _offset, _length;
    bool _hairpin, _insecure;
    concise_table *_table;
    Vector<Lane> _lanes;

    concise_verdict by_frame(concise_reader *reader, int port, const Packet *packet);
    concise_verdict by_offset(concise_reader *reader, int port, const Packet *packet);
    static String read_handler(Element *element, void *which) CLICK_COLD;
};

CLICK_ENDDECLS
#endif
