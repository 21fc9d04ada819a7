// The elements that the Click benchmark needs besides the Concise element. Name n is n times a
// large odd number, and its output is 1 + n % 4.
#ifndef CLICK_PEERS_HH
#define CLICK_PEERS_HH
#include <click/element.hh>
#include <click/hashtable.hh>
#include <click/task.hh>
CLICK_DECLS

// NameSource(NAMES, PACKETS) sends packets with the names in a scattered order, and then stops the
// router.
class NameSource : public Element {
  public:
    NameSource() : _task(this), _names(0), _left(0), _next(0) {}
    const char *class_name() const { return "NameSource"; }
    const char *port_count() const { return PORTS_0_1; }
    const char *processing() const { return PUSH; }
    int configure(Vector<String> &conf, ErrorHandler *errh);
    int initialize(ErrorHandler *errh);
    bool run_task(Task *);

  private:
    Task _task;
    uint32_t _names, _left, _next;
};

// TableSwitch(NAMES) switches packets as the Concise element does, but with Click's own HashTable.
class TableSwitch : public Element {
  public:
    const char *class_name() const { return "TableSwitch"; }
    const char *port_count() const { return "1/6"; }
    const char *processing() const { return PUSH; }
    int configure(Vector<String> &conf, ErrorHandler *errh);
    void push(int, Packet *packet);

  private:
    HashTable<uint64_t, int> _outputs;
};

CLICK_ENDDECLS
#endif
