#include <click/config.h>
#include "peers.hh"
#include <click/args.hh>
#include <click/router.hh>
CLICK_DECLS

enum { OFFSET = 14, UNKNOWN = 5, BURST = 256 };

static uint64_t name_of(uint32_t number)
{
    return number * 0x9e3779b97f4a7c15ULL;
}

int NameSource::configure(Vector<String> &conf, ErrorHandler *errh)
{
    return Args(conf, this, errh).read_mp("NAMES", _names).read_mp("PACKETS", _left).complete();
}

int NameSource::initialize(ErrorHandler *)
{
    _task.initialize(this, true);
    return 0;
}

bool NameSource::run_task(Task *)
{
    // The step shares no factor with a power of ten, so the sequence visits every name.
    const uint32_t step = 618033 % _names;
    for (int sent = 0; sent < BURST && _left; sent++, _left--) {
        _next += step - (_next + step >= _names ? _names : 0);
        uint64_t name = name_of(_next);
        WritablePacket *packet = Packet::make(60);
        memcpy(packet->data() + OFFSET, &name, sizeof(name));
        output(0).push(packet);
    }
    if (_left)
        _task.fast_reschedule();
    else
        router()->please_stop_driver();
    return true;
}

int TableSwitch::configure(Vector<String> &conf, ErrorHandler *errh)
{
    uint32_t names = 0;
    int status = Args(conf, this, errh).read_mp("NAMES", names).complete();
    for (uint32_t number = 0; number < names; number++)
        _outputs.set(name_of(number), 1 + number % 4);
    return status;
}

void TableSwitch::push(int, Packet *packet)
{
    uint64_t name;
    memcpy(&name, packet->data() + OFFSET, sizeof(name));
    const int *port = _outputs.get_pointer(name);
    output(port ? *port : UNKNOWN).push(packet);
}

CLICK_ENDDECLS
ELEMENT_REQUIRES(userlevel)
EXPORT_ELEMENT(NameSource TableSwitch)
