// Concise: exact-match lookups by flat names, in a table that does not store the names.
// Build with `pkg-config --cflags --libs concise`. This file is generated from crates/capi.
//
// Errors. A function that returns an int returns CONCISE_OK, or a negative status if it fails.
// After a failure, concise_error() returns a message. A panic inside the library never reaches the
// caller; the function returns CONCISE_BUG instead. Drop any frames that such a call was given.
//
// Pointers. A function that returns an int returns CONCISE_INVALID if a pointer that it needs is
// NULL. Each function's "Safety" section says what its pointers must point to otherwise.
//
// Threads. Any number of threads may use one concise_table at once, but no thread may use it
// during or after concise_close(). Only one thread at a time may use a concise_reader, so give each
// thread its own. Lookups, classification and concise_action_of() never lock, wait or allocate
// unless they fail, and their results are correct even while a controller changes the routes. A
// reader keeps a replaced table in memory until the reader's next lookup. After fork(), the child
// must open tables of its own.

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Status: the call succeeded.
#define CONCISE_OK 0

// Status: an argument is not valid.
#define CONCISE_INVALID -1

// Status: a file or a socket could not be opened or read, or a file's contents are not usable.
#define CONCISE_FAILED -2

// Status: the library had an internal error. Close the table.
#define CONCISE_BUG -3

// A lookup's id or a verdict's reason: the table does not know the name.
#define CONCISE_UNKNOWN 4294967295

// A lookup's id or a verdict's reason: there is no answer yet, because the table's thread lost its
// CPU in the middle of an update that affects this lookup. Repeat the call.
#define CONCISE_BUSY 4294967294

// A verdict's reason: the frame is to be sent out of the verdict's ports. `concise_reason` gives
// the name of every reason.
#define CONCISE_SENT 0

// A verdict's reason: the frame's action must rewrite the frame, but the frame is not `writable`.
#define CONCISE_READ_ONLY 4294967293

// A verdict's reason: the frame's action must add or remove a VLAN tag. That needs
// `concise_process`, and to add one it needs 4 bytes of `headroom`. The frame is unchanged.
#define CONCISE_NO_ROOM 4294967292

// Kind of action: drop the frame.
#define CONCISE_DROP 0

// Kind of action: send the frame out of each of the action's ports.
#define CONCISE_PORTS 1

// Kind of action: send the frame out of every port except the one that it came in on.
#define CONCISE_FLOOD 2

// Kind of action: the frame's contents choose one of the action's ports, or the frame must be
// rewritten. Call `concise_process` to apply such an action.
#define CONCISE_BY_FRAME 3

// Kind of action: give the frame to a controller. The library does not do so; the program must.
#define CONCISE_CONTROLLER 4

// A handle for looking names up in a table, from `concise_reader_open`. Only one thread at a time
// may use it.
typedef struct concise_reader concise_reader;

// A table of routes, from `concise_open` or `concise_listen`. Any number of threads may use it.
typedef struct concise_table concise_table;

// The settings for `concise_open` and `concise_listen`. Fill the structure with zeros, set `size`,
// and then set the fields that you need.
typedef struct concise_settings {
  // Must be `sizeof(concise_settings)`. The size lets later releases add fields.
  size_t size;
  // The names of up to 64 ports that actions may use. In a set of ports, bit n stands for
  // `ports[n]`.
  const char *const *ports;
  // The number of names in `ports`.
  size_t port_count;
  // The action for a frame whose name is not in the table, written as for `concise forward
  // --unknown`. NULL means "drop".
  const char *unknown;
  // The action for a frame that lacks the fields of the match, written as for `concise forward
  // --no-name`. NULL means "flood".
  const char *no_name;
  // The path of this end's certificate, in PEM. To listen on TCP, set `tls_cert`, `tls_key` and
  // `tls_ca`, or set `insecure`.
  const char *tls_cert;
  // The path of the private key for `tls_cert`, in PEM.
  const char *tls_key;
  // The path of the certificate, in PEM, of the authority that must have signed a client's
  // certificate.
  const char *tls_ca;
  // Whether to listen on TCP without TLS, so that anyone who can connect can change the table.
  bool insecure;
  // Whether a route may send a frame back out of the port that the frame came in on.
  bool hairpin;
} concise_settings;

// The size and version of a table, as `concise_measure` gives them.
typedef struct concise_figures {
  // The number of names that have a route.
  uint64_t names;
  // The size of the table in bytes.
  uint64_t bytes;
  // The version of the table, which rises as a controller changes the routes.
  uint64_t version;
} concise_figures;

// An action, as `concise_action_of` describes it.
typedef struct concise_action {
  // The set of ports that the action may use. Bit n stands for `ports[n]` of the settings.
  uint64_t ports;
  // CONCISE_DROP, CONCISE_PORTS, CONCISE_FLOOD, CONCISE_BY_FRAME or CONCISE_CONTROLLER.
  uint32_t kind;
} concise_action;

// An Ethernet frame for `concise_classify`.
typedef struct concise_frame {
  // The frame's bytes, from the start of its Ethernet header.
  uint8_t *data;
  // The number of bytes at `data`.
  size_t length;
  // Whether an action with `via` may rewrite the bytes at `data`.
  bool writable;
} concise_frame;

// What `concise_classify` or `concise_process` says to do with one frame.
typedef struct concise_verdict {
  // The set of ports to send the frame out of. Bit n stands for `ports[n]` of the settings.
  uint64_t ports;
  // CONCISE_SENT if `ports` is not empty, or else the reason why the frame is not sent.
  // `concise_reason` gives the reason's name.
  uint32_t reason;
} concise_verdict;

// An Ethernet frame for `concise_process`, which may move its start and change its length.
typedef struct concise_buffer {
  // The frame's bytes, from the start of its Ethernet header.
  uint8_t *data;
  // The number of bytes at `data`.
  size_t length;
  // The number of spare bytes just before `data`, into which the frame may grow.
  size_t headroom;
  // Whether an action with `via` may rewrite the frame and its headroom.
  bool writable;
} concise_buffer;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Returns the message of the last call that failed on this thread. The string belongs to the
// library, and is valid until the thread's next failure.
const char *concise_error(void);

// Opens the file at the path `image`, which `concise build` wrote, and stores the new table in
// `*table`. `settings` may be NULL if the program only looks names up.
//
// # Safety
// `image` must be a C string. `settings` must be NULL or filled in as `concise_settings`
// describes. `table` must be writable.
int concise_open(const char *image,
                 const struct concise_settings *settings,
                 struct concise_table **table);

// Creates an empty table, stores it in `*table`, and starts a thread that listens at `address` for
// a controller. The address is a Unix socket's path, or host:port. Every name is unknown until a
// controller has connected and sent its routes. `settings` must name the ports.
//
// # Safety
// `address` must be a C string. `settings` must be filled in as `concise_settings` describes.
// `table` must be writable.
int concise_listen(const char *address,
                   const struct concise_settings *settings,
                   struct concise_table **table);

// Stops the table's thread, if it has one, and frees the table. The table's readers keep working,
// with the last routes that the table had.
//
// # Safety
// `table` must be NULL or an open table. No thread may use it during or after this call.
void concise_close(struct concise_table *table);

// Stores the table's size and version in `*figures`. The call may wait for an update to finish.
//
// # Safety
// `table` must be an open table, and `figures` must be writable.
int concise_measure(const struct concise_table *table, struct concise_figures *figures);

// Creates a reader of `table`, and stores it in `*reader`. The call may wait for an update to
// finish.
//
// # Safety
// `table` must be an open table, and `reader` must be writable.
int concise_reader_open(const struct concise_table *table, struct concise_reader **reader);

// Frees a reader.
//
// # Safety
// `reader` must be NULL or an open reader. No thread may use it during or after this call.
void concise_reader_close(struct concise_reader *reader);

// Converts the text `spelled`, which is a name as a routes file writes it, to the bytes that a
// lookup takes, and writes them to `name`. Before the call, `*length` is the size of the buffer at
// `name`. After the call, `*length` is the length of the name.
//
// # Safety
// `reader` must be an open reader that no other thread is using. `spelled` must be a C string.
// `length` must be readable and writable, and `name` must point to `*length` writable bytes.
int concise_name(struct concise_reader *reader, const char *spelled, uint8_t *name, size_t *length);

// Looks up the name of `length` bytes at `name`. Stores in `*id` the id of the name's action, or
// CONCISE_UNKNOWN or CONCISE_BUSY.
//
// # Safety
// `reader` must be an open reader that no other thread is using. `name` must point to `length`
// readable bytes, and `id` must be writable.
int concise_lookup(struct concise_reader *reader, const uint8_t *name, size_t length, uint32_t *id);

// Looks up `count` names of `length` bytes each, which lie end to end at `names`. Stores in
// `ids[n]` the id of the nth name's action, or CONCISE_UNKNOWN or CONCISE_BUSY. Bursts of 128
// names or more are the fastest.
//
// # Safety
// `reader` must be an open reader that no other thread is using. `names` must point to `count *
// length` readable bytes, and `ids` must point to `count` writable ids.
int concise_lookup_burst(struct concise_reader *reader,
                         const uint8_t *names,
                         size_t length,
                         size_t count,
                         uint32_t *ids);

// Stores in `*action` the kind and the ports of the action with this `id`. An id from a lookup is
// valid until the reader's next lookup, classification or `concise_name`.
//
// # Safety
// `reader` must be an open reader that no other thread is using, and `action` must be writable.
int concise_action_of(struct concise_reader *reader, uint32_t id, struct concise_action *action);

// Writes the action with this `id` to `spelled`, as a routes file writes it, with a terminating
// NUL. Returns CONCISE_INVALID if the text and the NUL need more than `size` bytes. An id from a
// lookup is valid until the reader's next lookup, classification or `concise_name`.
//
// # Safety
// `reader` must be an open reader that no other thread is using, and `spelled` must point to
// `size` writable bytes.
int concise_action_text(struct concise_reader *reader, uint32_t id, char *spelled, size_t size);

// Classifies `count` Ethernet frames exactly as `concise forward` would, and stores the verdict on
// `frames[n]` in `verdicts[n]`. `in_port` is the index, in the settings' `ports`, of the port that
// the frames came in on.
//
// # Safety
// `reader` must be an open reader that no other thread is using. `frames` must point to `count`
// frames, and `verdicts` to `count` writable verdicts. Each frame's `data` must point to `length`
// readable bytes. If a frame is `writable`, its bytes must be writable, and nothing else may use
// them during the call.
int concise_classify(struct concise_reader *reader,
                     size_t in_port,
                     const struct concise_frame *frames,
                     size_t count,
                     struct concise_verdict *verdicts);

// Does what `concise_classify` does, and also adds and removes the VLAN tags that actions ask for.
// If a frame's start or length changes, its `data`, `length` and `headroom` are updated.
//
// # Safety
// The same holds as for `concise_classify`, and `frames` must be writable. If a frame is
// `writable`, so must its `headroom` be, and nothing else may use that during the call.
int concise_process(struct concise_reader *reader,
                    size_t in_port,
                    struct concise_buffer *frames,
                    size_t count,
                    struct concise_verdict *verdicts);

// Returns the name of a verdict's reason, or NULL if there is no such reason. A reason for a drop
// has the name that `concise stats` shows. The string is static.
const char *concise_reason(uint32_t reason);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus
