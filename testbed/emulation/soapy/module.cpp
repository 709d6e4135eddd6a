// A SoapySDR module with no behaviour of its own. It hands each call to Python as a JSON array of
// the method's name and arguments, and reads the answer as words. See _bridge.py.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <cstdint>
#include <iomanip>
#include <iterator>
#include <locale>
#include <sstream>
#include <stdexcept>

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Stream;
using Text = std::string;
using Handler = int (*)(const char *serial, const char *request, char *answer, size_t room);

Handler handler = nullptr;

template <typename T> void put(std::ostream &out, const T &value) { out << ',' << value; }
void put(std::ostream &out, const Text &text) { out << ',' << std::quoted(text); }
void put(std::ostream &out, const Kwargs &pairs) { put(out, SoapySDR::KwargsToString(pairs)); }

// A stream's handle is its direction plus one, since a null pointer means no stream.
int way(Stream *stream) { return int(reinterpret_cast<intptr_t>(stream)) - 1; }
uintptr_t place(const void *buffer) { return reinterpret_cast<uintptr_t>(buffer); }

class Emulated : public SoapySDR::Device {
public:
    explicit Emulated(const Kwargs &args) : serial(args.count("serial") ? args.at("serial") : "") {
        ask("open");
    }
    ~Emulated() override {
        try { ask("close"); } catch (const std::exception &) {}
    }

    Text getHardwareKey() const override { return ask("hardware_key").str(); }
    size_t getNumChannels(int d) const override { return one<size_t>("channels", d); }

    std::vector<Text> listAntennas(int d, size_t) const override {
        auto in = ask("antennas", d);
        return {std::istream_iterator<Text>(in), {}};
    }
    void setAntenna(int d, size_t, const Text &name) override { ask("set_antenna", d, name); }

    bool hasGainMode(int d, size_t) const override { return one<int>("has_agc", d); }
    void setGainMode(int d, size_t, bool on) override { ask("set_agc", d, on); }
    void setGain(int d, size_t c, double db) override { setGain(d, c, "", db); }
    void setGain(int d, size_t, const Text &name, double db) override { ask("set_gain", d, name, db); }
    double getGain(int d, size_t c) const override { return getGain(d, c, ""); }
    double getGain(int d, size_t, const Text &name) const override { return one<double>("gain", d, name); }

    // The library's own code spreads a frequency over these components.
    std::vector<Text> listFrequencies(int, size_t) const override { return {"RF"}; }
    void setFrequency(int d, size_t, const Text &, double hz, const Kwargs &) override {
        ask("set_frequency", d, hz);
    }
    double getFrequency(int d, size_t, const Text &) const override { return one<double>("frequency", d); }

    void setSampleRate(int d, size_t, double hz) override { ask("set_rate", d, hz); }
    double getSampleRate(int d, size_t) const override { return one<double>("rate", d); }
    void setBandwidth(int d, size_t, double hz) override { ask("set_bandwidth", d, hz); }
    double getBandwidth(int d, size_t) const override { return one<double>("bandwidth", d); }
    SoapySDR::RangeList getBandwidthRange(int d, size_t) const override {
        auto in = ask("bandwidths", d);
        SoapySDR::RangeList spans;
        for (double low, high; in >> low >> high;) spans.emplace_back(low, high);
        return spans;
    }

    long long getHardwareTime(const Text &) const override { return one<long long>("time_ns"); }

    Stream *setupStream(int d, const Text &format, const std::vector<size_t> &, const Kwargs &args) override {
        ask("setup_stream", d, format, args);
        return reinterpret_cast<Stream *>(intptr_t(d + 1));
    }
    void closeStream(Stream *s) override { ask("close_stream", way(s)); }
    size_t getStreamMTU(Stream *s) const override { return one<size_t>("mtu", way(s)); }
    int activateStream(Stream *s, int flags, long long, size_t count) override {
        return flags || count ? SOAPY_SDR_NOT_SUPPORTED : one<int>("activate", way(s));
    }
    int deactivateStream(Stream *s, int, long long) override { return one<int>("deactivate", way(s)); }

    int readStream(Stream *, void *const *buffers, size_t count, int &flags, long long &ns, long us) override {
        int result;
        ask("read", place(buffers[0]), count, us / 1e6) >> result >> flags >> ns;
        return result;
    }
    int writeStream(Stream *, const void *const *buffers, size_t count, int &flags, long long ns, long us) override {
        return one<int>("write", place(buffers[0]), count, flags, ns, us / 1e6);
    }
    int readStreamStatus(Stream *, size_t &, int &, long long &, long us) override {
        return one<int>("status", us / 1e6);
    }

private:
    const Text serial;

    template <typename... Args> std::istringstream ask(const char *method, const Args &...args) const {
        std::ostringstream request;
        request.imbue(std::locale::classic());
        request << std::setprecision(17) << "[\"" << method << '"';
        (put(request, args), ...);
        request << ']';
        char answer[1024] = "the emulator did not answer";
        if (!handler || handler(serial.c_str(), request.str().c_str(), answer, sizeof answer) != 1)
            throw std::runtime_error(answer);
        std::istringstream words(answer);
        words.imbue(std::locale::classic());
        return words;
    }

    template <typename T, typename... Args> T one(const char *method, const Args &...args) const {
        T value{};
        ask(method, args...) >> value;
        return value;
    }
};

// It finds nothing unless it is asked for by name, so no other program's search sees it.
SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("driver") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new Emulated(args); }

SoapySDR::Registry registration("testbed_emulated", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace

extern "C" void testbed_set_handler(Handler python) { handler = python; }
